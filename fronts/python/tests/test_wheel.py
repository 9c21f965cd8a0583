"""The wheel, as a user gets it."""

import os
import subprocess
import sys
import zipfile


def test_it_works_in_a_fresh_venv_outside_the_checkout(shared_server):
    wheel, venv = os.environ["DAFS_TEST_WHEEL"], shared_server.home / "venv"
    assert {"dafs/py.typed", "dafs/_native.pyi"} <= set(zipfile.ZipFile(wheel).namelist())
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
    pip = [sys.executable, "-m", "pip", "--python", venv / "bin/python"]
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    subprocess.run([*pip, "install", "--quiet", "--no-index", wheel], check=True, env=environment)
    script = """
        import sys, dafs
        with dafs.connect() as client:
            client.write_text("file", "hello")
            print(client.read_text("file"), dafs.__file__.startswith(sys.prefix))
    """
    assert shared_server.run_script(script, venv / "bin/python") == "hello True\n"
    assert (shared_server.export / "file").read_text() == "hello"


def test_the_stubs_match_the_native_module(tmp_path):
    # Python shows the buffer protocol as a method only from 3.12 on.
    (tmp_path / "allowed").write_text("dafs._native.__all__\ndafs._native.Memory.__.*buffer__\n")
    check = [sys.executable, "-m", "mypy.stubtest", "--allowlist", "allowed", "dafs._native"]
    subprocess.run(check, check=True, cwd=tmp_path)
