"""The fallbacks that systems other than Linux take, forced by --portable-io."""

import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager

from harness.nginx import Nginx
from harness.process import wait_until
from stress import MIB, MIXED_SIZES, Load, Server, publish


@contextmanager
def stopped(server: Server) -> Iterator[None]:
    """Holds the server still, so that a walk of its files sees one moment."""
    server.process.send_signal(signal.SIGSTOP)
    os.waitpid(server.process.pid, os.WUNTRACED)
    try:
        yield
    finally:
        server.process.send_signal(signal.SIGCONT)


def test_it_serves_the_right_bytes(server: Server, nginx: Nginx) -> None:
    files = publish(nginx, MIXED_SIZES)
    with server.running("--portable-io"):
        load = Load(files, seed=1)
        with load.on(server, clients=4):
            wait_until("200 responses", lambda: load.responses >= 200)
        wait_until("all to be stored", lambda: server.fetch(files))
        server.process.terminate()
        server.process.wait()
    with server.running("--portable-io", "--offline"):
        assert server.fetch(files)


def test_it_stays_in_its_size_without_punching_holes(server: Server, nginx: Nginx) -> None:
    size = 32 * MIB
    # The last is larger than the cache, so Linux would free parts of it.
    files = publish(nginx, [*(5 * MIB + number for number in range(8)), 40 * MIB])
    with server.running("--portable-io", "--max-size", str(size)):
        for path, content in files.items():
            server.fetch({path: content})
            with stopped(server):
                used = sum(file.stat().st_blocks * 512 for file in server.chunk_files())
            assert used <= size
        small = publish(nginx, [MIB], prefix="later")
        wait_until("room for something new", lambda: server.fetch(small))


def test_it_repairs_damage(server: Server, nginx: Nginx) -> None:
    files = publish(nginx, [3 * MIB, MIB])
    with server.running("--portable-io"):
        wait_until("it to be stored", lambda: server.fetch(files))
        server.process.terminate()
        server.process.wait()
    chunk = max(server.chunk_files(), key=lambda file: file.stat().st_size)
    with chunk.open("r+b") as file:
        file.seek(MIB)
        file.write(bytes(100))
    before = nginx.body_bytes_sent()
    with server.running("--portable-io"):
        server.fetch(files)
        wait_until("it to be whole again", lambda: server.fetch(files))
    # With no hole to punch the whole chunk goes, but no other.
    assert nginx.body_bytes_sent() - before == 3 * MIB
