"""Workers lose nothing, however they begin and end, and nobody waits for their leases."""

import pickle
from pathlib import Path

import pytest


@pytest.mark.parametrize("end", ["pass", "sys.exit()", "os._exit(0)"])
def test_a_program_that_closes_nothing_loses_nothing(server, client, end):
    server.run_script(f"""
        import os, sys, dafs
        client = dafs.connect()
        binary, text = client.open("binary", "wb"), client.open("text", "w")
        binary.write(b"one")
        text.write("two")
        {end}
    """)
    assert [(server.export / name).read_text() for name in ["binary", "text"]] == ["one", "two"]
    client.write_bytes("text", b"no lease is in the way")


def test_a_forked_child_connects_again_and_leaves_its_parent_alone(server):
    server.run_script("""
        import errno, os, threading, traceback, dafs
        client = dafs.connect()
        client.write_bytes("input", b"0123456789")
        client.write_bytes("replaced", b"old")
        source, replaced = client.open("input", "rb"), client.open("replaced", "rb")
        log, output = client.open("log", "ab"), client.open("output", "wb")
        client.write_bytes("new", b"new")
        client.rename("new", "replaced")
        source.read(2)
        output.write(b"parent")

        def keep_busy():
            while not done:
                client.write_bytes("busy", b"x")

        def refused(call, *args):
            try:
                call(*args)
            except OSError as error:
                return error.errno

        done, thread = False, threading.Thread(target=keep_busy)
        thread.start()
        for index in range(4):
            log.write(b"p")
            if os.fork() == 0:
                try:
                    assert source.read(3) == b"234"
                    assert refused(output.write, b"child") == errno.EBADF
                    assert refused(replaced.read) == errno.ESTALE
                    output.close()
                    log.write(b"c")
                    unclosed = client.open(f"child{index}", "wb")
                    unclosed.write(b"kept")
                    os._exit(0)
                finally:
                    traceback.print_exc()
                    os._exit(1)
            assert os.wait()[1] == 0
        done = True
        thread.join()
        assert source.read() == b"23456789"
    """)
    read = {path.name: path.read_bytes() for path in server.export.iterdir()}
    assert (read["log"], read["output"]) == (b"pc" * 4, b"parent")
    assert [read[f"child{index}"] for index in range(4)] == [b"kept"] * 4


def test_what_a_worker_has_closed_or_flushed_outlives_a_kill(server):
    server.run_script("""
        import os, dafs
        client = dafs.connect()
        if os.fork() == 0:
            client.write_bytes("closed", b"one")
            file = client.open("flushed", "w")
            print("two", file=file, flush=True)
            os.kill(os.getpid(), 9)
        assert os.wait()[1] == 9
    """)
    assert [(server.export / it).read_text() for it in ["closed", "flushed"]] == ["one", "two\n"]


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_a_pool_that_is_terminated_loses_nothing(server, method):
    output = server.run_script(f"""
        import multiprocessing, dafs
        unclosed = []

        def work(client, name):
            unclosed.append(client.open(name, "wb"))
            unclosed[-1].write(client.read_bytes("input"))
            return client.counter("read_hits")

        if __name__ == "__main__":
            client = dafs.connect()
            client.write_bytes("input", b"x")
            with multiprocessing.get_context("{method}").Pool(2) as pool:
                hits = pool.starmap(work, [(client, name) for name in "abcdef"], chunksize=1)
            client.write_bytes("input", b"no lease is in the way")
            print(b"".join(client.read_many(list("abcdef"))), max(hits) > 1)
    """)
    assert output == "b'xxxxxx' True\n"


def test_unpickled_clients_share_a_session_that_none_of_them_ends(client):
    client.write_bytes("file", b"x")
    with pickle.loads(pickle.dumps(client)) as first:
        first.read_bytes("file")
    assert pickle.loads(pickle.dumps(client)).counter("requests") == first.counter("requests") > 0
    with client.open("file", "rb") as file:
        pytest.raises(TypeError, pickle.dumps, file)


def test_the_example_runs(server):
    example = Path(__file__).parents[3] / "examples/train.py"
    assert server.run_script(example.read_text()) == "{'epoch': 1, 'bytes': 512000}\n"
