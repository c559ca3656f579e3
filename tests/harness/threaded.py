"""HTTP servers that run on threads of this process."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from ssl import SSLError
from threading import Thread


class QuietHandler(BaseHTTPRequestHandler):
    disable_nagle_algorithm = True

    def handle(self) -> None:
        # A cache hangs up on a response that it no longer needs.
        with suppress(ConnectionError, SSLError):
            super().handle()

    def log_message(self, format: str, *args: object) -> None:
        pass


@contextmanager
def serving(server: ThreadingHTTPServer, poll_seconds: float = 0.01) -> Iterator[None]:
    """Stopping takes up to `poll_seconds`."""
    with server:
        Thread(target=server.serve_forever, args=(poll_seconds,), daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
