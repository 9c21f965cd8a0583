"""Real servers, on temporary directories. `scripts/python test` sets the environment."""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import textwrap
import time
from pathlib import Path

import dafs
import pytest

RDMA_HOST = os.environ.get("DAFS_TEST_RDMA_HOST")
TRANSPORTS = ["rdma"] if RDMA_HOST else ["tcp", "shm"]
# Longer than any test: one that waits for a process's lease to end fails by its time limit.
LEASE = 3000
PATIENCE = 600 if RDMA_HOST else 60


class Server:
    def __init__(self, home, transport):
        self.home, self.transport = home, transport
        self.export, self.second_export = home / "export", home / "second"
        self.export.mkdir()
        self.second_export.mkdir()
        listen = {"tcp": "127.0.0.1:0", "rdma": f"{RDMA_HOST}:0", "shm": home / "socket"}[transport]
        command = [os.environ["DAFS_TEST_PROGRAM"], "serve"]
        command += [f"data={self.export}", f"second={self.second_export}", "--lease", str(LEASE)]
        command += ["--listen", f"{transport}://{listen}", "--state-dir", home / "state"]
        environment = {**os.environ, "XDG_CONFIG_HOME": str(home)}
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment)

    def await_ready(self):
        for line in self.process.stdout:
            if line.startswith("listening on "):
                self.address = line.split()[-1]
            if "ready" in line:
                break
        else:
            pytest.fail("the server did not start")
        self.options = {} if self.transport == "shm" else {"key": str(self.home / "dafs/key")}
        self.url = f"{self.address}/data" + "".join(f"?key={it}" for it in self.options.values())

    def connect(self, **options):
        return dafs.connect(self.url, **options)

    def start_script(self, source, python=sys.executable):
        """A Python process in which `dafs.connect()` reaches this server."""
        environment = {**os.environ, "DAFS_SERVER": self.url}
        if python != sys.executable:
            del environment["PYTHONPATH"]
        path = self.home / "script.py"
        path.write_text(textwrap.dedent(source))
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        return subprocess.Popen(
            [python, path], cwd=self.home, env=environment, start_new_session=True, **pipes
        )

    def run_script(self, source, python=sys.executable):
        with self.start_script(source, python) as process:
            try:
                output, _ = process.communicate(timeout=PATIENCE)
            finally:
                # Its workers too.
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
        assert process.returncode == 0
        return output

    @contextlib.contextmanager
    def stopped(self):
        self.process.send_signal(signal.SIGSTOP)
        try:
            os.waitpid(self.process.pid, os.WUNTRACED)
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)


@contextlib.contextmanager
def serving(transport):
    with tempfile.TemporaryDirectory(prefix="dafs-") as home:
        server = Server(Path(home), transport)
        with server.process:
            try:
                server.await_ready()
                yield server
                # The shared sessions would otherwise look for this server when the tests end.
                for (address, _), session in dafs._sessions._shared.items():
                    if home in address:
                        session.close()
            finally:
                server.process.kill()


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture(autouse=True)
def no_inherited_settings(monkeypatch):
    monkeypatch.delenv("DAFS_OPTIONS", raising=False)
    monkeypatch.delenv("DAFS_SERVER", raising=False)


@pytest.fixture(params=TRANSPORTS)
def server(request):
    with serving(request.param) as server:
        yield server


@pytest.fixture
def client(server):
    with server.connect() as client:
        assert client.transport == server.transport
        yield client


@pytest.fixture
def other(server):
    """A second client of the same volume."""
    with server.connect() as client:
        yield client


@pytest.fixture(scope="module")
def shared_server():
    with serving(TRANSPORTS[0]) as server:
        yield server


@pytest.fixture
def storage_options(shared_server):
    return {"transport": shared_server.transport, **shared_server.options}


@pytest.fixture
def remote(shared_server):
    """A new directory, as a `dafs://` URL and as the server's own path."""
    local = Path(tempfile.mkdtemp(dir=shared_server.export, prefix="t"))
    with shared_server.connect() as client:
        wait_until(lambda: client.isdir(local.name))
    return f"dafs://{shared_server.address.partition('://')[2]}/data/{local.name}", local
