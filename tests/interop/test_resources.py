"""Clients that vanish leave nothing behind, and few descriptors are enough."""

import os
import random
import socket
import struct
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

from harness.nginx import Nginx
from harness.process import PATIENCE_SECONDS, wait_until
from stress import MIB, MIXED_SIZES, Load, Server, connect, publish

ABORTS = 10_000
# The default limit. Connections to the origin are kept for reuse, so the test counts them apart.
ORIGIN_CONNECTIONS = 128


def descriptors(server: Server, nginx: Nginx) -> tuple[int, int]:
    """Those that are not chunk files, without and then only the connections to the origin."""
    sockets = (line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:])
    upstream = {f"socket:[{row[9]}]" for row in sockets if row[2].endswith(f":{nginx.port:04X}")}
    targets = []
    for link in Path(f"/proc/{server.process.pid}/fd").iterdir():
        with suppress(FileNotFoundError):
            targets.append(os.readlink(link))
    # Chunk files stay open in a bounded cache, but never once they are deleted.
    counted = [name for name in targets if "/chunks/" not in name or name.endswith("(deleted)")]
    pooled = sum(name in upstream for name in counted)
    return len(counted) - pooled, pooled


def footprint(server: Server) -> str:
    lines = Path(f"/proc/{server.process.pid}/status").read_text().splitlines()
    return ", ".join(" ".join(x.split()) for x in lines if x.startswith(("VmRSS", "Threads")))


def abort(port: int, paths: list[str], seed: int) -> None:
    """Leaves before, within or after the request, or within the response, by FIN or by reset."""
    rng = random.Random(seed)
    fresh = "Cache-Control: no-cache\r\n" if rng.random() < 0.1 else ""
    request = f"GET {rng.choice(paths)} HTTP/1.1\r\nHost: localhost\r\n{fresh}"
    request += f"Range: bytes={rng.randrange(8 * MIB)}-\r\n\r\n"
    with socket.create_connection(("127.0.0.1", port), PATIENCE_SECONDS) as client:
        stage = rng.randrange(4)
        client.sendall(request.encode()[: [0, 20, None, None][stage]])
        if stage == 3:
            assert client.recv(4096).startswith(b"HTTP/1.1 206")
        if rng.random() < 0.5:
            client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


def test_aborted_connections(nginx: Nginx, server: Server) -> None:
    files = publish(nginx, [9 * MIB, 9 * MIB + 1, 9 * MIB + 2])
    with server.running(), ThreadPoolExecutor(4) as pool:
        server.wait_until_loaded()
        before, _ = descriptors(server, nginx)
        print(f"at start: {before} descriptors, {footprint(server)}")
        for first in range(0, int(os.environ.get("ABORT_ROUNDS", "1")) * ABORTS, ABORTS):
            seeds = range(first, first + ABORTS)
            list(pool.map(lambda seed: abort(server.port, list(files), seed), seeds))
            wait_until("descriptors to close", lambda: descriptors(server, nginx)[0] <= before)
            own, pooled = descriptors(server, nginx)
            print(f"after {seeds.stop}: {own} descriptors, {pooled} pooled, {footprint(server)}")
            assert pooled <= ORIGIN_CONNECTIONS
        server.fetch(files)


def test_1024_descriptors(nginx: Nginx, server: Server) -> None:
    # More chunk files than descriptors.
    small = publish(nginx, range(5000, 6200), "small")
    mixed = publish(nginx, MIXED_SIZES)
    limited = ("sh", "-c", 'ulimit -n 1024 && exec "$@"', "sh")
    with server.running(through=limited), ExitStack() as idle:
        limits = Path(f"/proc/{server.process.pid}/limits").read_text()
        assert limits.split("Max open files")[1].split()[:2] == ["1024", "1024"]
        server.wait_until_loaded()
        for _ in range(200):
            idle.enter_context(connect(server.port)).connect()
        load = Load(mixed | dict(list(small.items())[::40]), seed=1)
        with load.on(server, clients=32):
            time.sleep(1)
        server.fetch(small | mixed)
        wait_until("all to be cached", lambda: len(server.chunk_files()) > len(small))
        assert server.is_healthy()
        assert "os error 24" not in server.log()
        print(f"{load.responses:,} mixed responses")
