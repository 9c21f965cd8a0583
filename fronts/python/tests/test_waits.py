"""While a call waits, other threads run, and Ctrl-C works."""

import contextlib
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from conftest import wait_until


@contextlib.contextmanager
def interrupted(client):
    """Expects the block to end by a SIGINT, which comes once it has sent a request."""
    before = client.counter("requests")

    def press():
        wait_until(lambda: client.counter("requests") > before)
        os.kill(os.getpid(), signal.SIGINT)

    # That this thread runs at all shows that the waiting call has released the GIL.
    thread = threading.Thread(target=press)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            thread.start()
            yield
    finally:
        thread.join()
        signal.signal(signal.SIGINT, previous)


def test_ctrl_c_interrupts_calls_to_a_stalled_server(client, server):
    data = os.urandom(200_000)
    (server.export / "file").write_bytes(data)
    file, closed_on_the_way = client.open("file", "rb"), client.open("file", "rb")
    with server.stopped():
        with interrupted(client):
            client.stat("unknown")
        with interrupted(client):
            client.open("another")
        with interrupted(client):
            client.read_many(["a", "b"])
        with interrupted(client):
            file.read(1000)
        with interrupted(client), closed_on_the_way:
            closed_on_the_way.readinto_at(bytearray(1000), 150_000)
    assert closed_on_the_way.closed
    with file:
        assert file.tell() == 0 and file.read() == data


def test_an_interrupted_change_comes_before_later_calls(server):
    with server.connect(cache=0) as client, client.open("file", "wb+") as file:
        with server.stopped(), interrupted(client):
            file.write(b"a" * (8 << 20))
        file.write_at(b"b", (8 << 20) - 1)
        file.write(b"c")
        assert client.read_bytes("file") == b"a" * ((8 << 20) - 1) + b"bc"


def test_ctrl_c_takes_a_lock_out_of_the_queue(client, other):
    with client.open("file", "wb") as ours, other.open("file", "wb") as theirs:
        theirs.lock()
        with interrupted(client):
            ours.lock()
        ours.stat()
        theirs.unlock()
        theirs.lock(timeout=0)


def test_a_handler_that_returns_leaves_the_call_waiting_and_may_make_calls(client, other):
    with client.open("file", "wb") as ours, other.open("file", "wb") as theirs:
        theirs.lock()
        previous = signal.signal(signal.SIGUSR1, lambda *_: theirs.unlock())
        before = client.counter("requests_lock")

        def send():
            wait_until(lambda: client.counter("requests_lock") > before)
            os.kill(os.getpid(), signal.SIGUSR1)

        with ThreadPoolExecutor(1) as thread:
            thread.submit(send)
            ours.lock()
        signal.signal(signal.SIGUSR1, previous)
        pytest.raises(BlockingIOError, theirs.lock, timeout=0)


def test_a_call_that_cannot_be_interrupted_releases_the_gil_too(server):
    with server.connect(interruptible=False) as client, ThreadPoolExecutor(1) as thread:
        with server.stopped():
            call = thread.submit(client.exists, "file")
            wait_until(lambda: client.counter("requests") > 0)
            assert not call.done()
        assert call.result() is False
