"""An origin behind a slow link. Every path is a file of the same size."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from http.server import ThreadingHTTPServer

from harness.threaded import QuietHandler, serving

from .content import PIECE, pieces

# Sleeps overrun. A sender may make up this much lost time, or it would never reach the rate.
CATCH_UP_SECONDS = 0.005


@dataclass(frozen=True)
class Link:
    # Seconds before each response.
    delay: float
    # Bytes a second, for each connection or for all together.
    rate: float
    shared: bool = False

    def __str__(self) -> str:
        scope = "shared" if self.shared else "per connection"
        return f"{self.delay * 1e3:.0f} ms, {self.rate / 1e6:g} MB/s {scope}"


class Pacer:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._free_at = time.monotonic()

    def occupy(self, seconds: float) -> None:
        with self._lock:
            now = time.monotonic()
            self._free_at = due = max(self._free_at, now - CATCH_UP_SECONDS) + seconds
        time.sleep(max(0, due - now))


class FarOrigin(ThreadingHTTPServer):
    request_queue_size = 1024

    def __init__(self, size: int, link: Link) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.size, self.link = size, link
        self.requests = self.bytes_sent = self.peak_connections = self._sending = 0
        self._lock = threading.Lock()
        self._shared = Pacer()

    def paced(self, span: range) -> Iterator[memoryview]:
        link = self.link
        pacer = self._shared if link.shared else Pacer()
        for piece in pieces(span, min(PIECE, int(link.rate * CATCH_UP_SECONDS))):
            pacer.occupy(len(piece) / link.rate)
            with self._lock:
                self.bytes_sent += len(piece)
            yield piece

    @contextmanager
    def responding(self) -> Iterator[None]:
        with self._lock:
            self.requests += 1
            self._sending += 1
        try:
            time.sleep(self.link.delay)
            # Only now, when a response that ended just before this request no longer counts.
            with self._lock:
                self.peak_connections = max(self.peak_connections, self._sending)
            yield
        finally:
            with self._lock:
                self._sending -= 1

    def settled_bytes_sent(self) -> int:
        """Includes what is fetched in the background after the last read, for up to 30 s."""
        for _ in range(100):
            before = self.bytes_sent
            time.sleep(0.3)
            if self.bytes_sent == before and not self._sending:
                return before
        raise TimeoutError("the origin is still sending")


class Handler(QuietHandler):
    server: FarOrigin
    protocol_version = "HTTP/1.1"

    def do_HEAD(self) -> None:
        with self.server.responding():
            self.send_head()

    def do_GET(self) -> None:
        with self.server.responding():
            for piece in self.server.paced(self.send_head()):
                self.wfile.write(piece)

    def send_head(self) -> range:
        size = self.server.size
        span = range(size)
        if asked := self.headers["Range"]:
            first, last = asked.removeprefix("bytes=").split("-")
            span = span[int(first) : int(last or size) + 1] if first else span[-int(last) :]
            self.send_response(206 if span else 416)
            part = f"{span.start}-{span.stop - 1}" if span else "*"
            self.send_header("Content-Range", f"bytes {part}/{size}")
        else:
            self.send_response(200)
        self.send_header("Content-Length", str(len(span)))
        self.send_header("Accept-Ranges", "bytes")
        self.send_header("Cache-Control", "max-age=31536000")
        self.send_header("ETag", '"1"')
        self.end_headers()
        return span


@contextmanager
def run_far_origin(size: int, link: Link) -> Iterator[FarOrigin]:
    origin = FarOrigin(size, link)
    with serving(origin, poll_seconds=0.05):
        yield origin
