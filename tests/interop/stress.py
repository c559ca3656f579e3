"""A server that tests may mistreat, and a load that checks every byte it gets."""

import json
import random
import signal
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from typing import Any

from clients import noise
from harness.nginx import Nginx
from harness.process import PATIENCE_SECONDS, Process, wait_until
from harness.proxy import Banner, serve_command

MIB = 1 << 20

# Inline, one block, a few blocks, completed in the background, and sparse.
MIXED_SIZES = [1, 900, 4096, 4097, 16_356, 70_000, 300_000, MIB, 2 * MIB, 3 * MIB, 9 * MIB]


def publish(nginx: Nginx, sizes: Sequence[int], prefix: str = "file") -> dict[str, bytes]:
    """Puts files on the origin, and returns their content by path."""
    files = {f"/{prefix}{number}": noise(size) for number, size in enumerate(sizes)}
    for path, content in files.items():
        (nginx.files / path[1:]).write_bytes(content)
    return files


def connect(port: int) -> closing[HTTPConnection]:
    return closing(HTTPConnection("127.0.0.1", port, timeout=PATIENCE_SECONDS))


class Server:
    """rangecache on one cache directory, over any number of starts."""

    def __init__(self, home: Path, nginx: Nginx) -> None:
        self.home = home
        self.cache = home / "cache"
        self.origin = nginx.url
        self.listen = "127.0.0.1:0"
        self.port = self.admin_port = 0
        self.process: Process

    @contextmanager
    def launched(self, *flags: str, through: Sequence[str] = ()) -> Iterator[None]:
        """Does not wait for it to start, and ends with kill -9. `through` has to exec it."""
        listeners = ("--listen", self.listen, "--admin-listen", "127.0.0.1:0")
        command = serve_command(
            self.home, "--origin", self.origin, *listeners, *flags, cache=self.cache
        )
        env = {"RANGECACHE_MIN_FREE": "0", "RANGECACHE_ACCESS_LOG": "false"}
        self.process = Process([*through, *command], self.home / "log", env, self.home / "log")
        try:
            yield
            assert self.process.poll() in (None, 0, -signal.SIGKILL), "it ended by itself"
        except BaseException:
            print(self.log()[-4000:])
            raise
        finally:
            self.process.kill_and_wait()

    @contextmanager
    def running(self, *flags: str, through: Sequence[str] = ()) -> Iterator[None]:
        with self.launched(*flags, through=through):
            banner = Banner(self.home / "log")
            self.process.wait_until("a start", banner.is_complete)
            self.port, self.admin_port = (
                int(url.rpartition(":")[2]) for url in (banner.url(), banner.admin_url())
            )
            yield

    def log(self) -> str:
        return (self.home / "log").read_text()

    def admin(self, path: str) -> Any:
        with connect(self.admin_port) as connection:
            connection.request("GET", path)
            response = connection.getresponse()
            assert response.status == 200
            return json.load(response)

    def wait_until_loaded(self) -> None:
        wait_until("the index to load", lambda: not self.admin("/v1/stats")["loading"])

    def is_healthy(self) -> bool:
        return bool(self.admin("/healthz")["status"] == "ok")

    def chunk_files(self) -> list[Path]:
        return sorted(self.cache.glob("chunks/*/*"))

    def fetch(self, files: dict[str, bytes]) -> bool:
        """Checks each file whole. True if all were hits."""
        hits = True
        with connect(self.port) as connection:
            for path, content in files.items():
                connection.request("GET", path)
                response = connection.getresponse()
                assert response.status == 200, response.read()
                same = response.read() == content
                assert same, f"wrong bytes in {path}"
                hits &= "; hit" in response.headers["Cache-Status"]
        return hits


class Load:
    """Clients that read whole files and ranges, revalidate, and walk away mid-body."""

    def __init__(self, files: dict[str, bytes], seed: int) -> None:
        self.files = files
        self.responses = self.bytes_checked = 0
        self._random = random.Random(seed)
        self._ending = threading.Event()
        self._counting = threading.Lock()

    @contextmanager
    def on(self, server: Server, clients: int, kill: bool = False) -> Iterator[None]:
        """With `kill` the server dies under it. Only that may break a response."""
        self._ending.clear()
        with ThreadPoolExecutor(clients) as pool:
            seeds = [self._random.getrandbits(64) for _ in range(clients)]
            running = [pool.submit(self._client, server.port, random.Random(s)) for s in seeds]
            try:
                yield
                assert server.process.poll() is None, "it ended by itself"
            finally:
                self._ending.set()
                if kill:
                    server.process.kill()
            for client in running:
                if (error := client.result()) and not kill:
                    raise error

    def _client(self, port: int, rng: random.Random) -> Exception | None:
        with connect(port) as connection:
            while not self._ending.is_set():
                try:
                    self._request(connection, rng)
                except (OSError, HTTPException) as error:
                    if not self._ending.is_set():
                        raise
                    return error
        return None

    def _request(self, connection: HTTPConnection, rng: random.Random) -> None:
        path = rng.choice(list(self.files))
        content = self.files[path]
        at, end = 0, len(content)
        headers = {"Cache-Control": "no-cache"} if rng.random() < 0.1 else {}
        if rng.random() < 0.7:
            at = rng.randrange(end)
            end = min(end, at + rng.choice([1, 5000, 100_000, MIB]))
            headers["Range"] = f"bytes={at}-{end - 1}"
        connection.request("GET", path, headers=headers)
        response = connection.getresponse()
        if response.status != (206 if "Range" in headers else 200):
            raise AssertionError(f"{path} {headers}: {response.status} {response.read(500)!r}")
        assert response.length == end - at
        first, leave_at = at, rng.randrange(at, end) if rng.random() < 0.1 else end
        # Piece by piece, so that what came before a break is checked too.
        while at < leave_at:
            piece = response.read(1 << 18)
            if not piece:
                raise ConnectionError(f"{path} {headers} broke off at {at}")
            same = content.startswith(piece, at)
            assert same, f"wrong bytes in {path} {headers} from {at}"
            at += len(piece)
        if at < end:
            connection.close()
        with self._counting:
            self.responses += 1
            self.bytes_checked += at - first
