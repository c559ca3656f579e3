"""nginx's WebDAV module as an origin that comes and goes, and clients that write."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import NamedTemporaryFile

from clients import run
from servers import NGINX_CONFIG, Nginx, claimed_port, running
from stress import Server

WRITE_BACK = ("--write-back", "--upload-backoff-min", "50ms", "--upload-backoff-max", "200ms")
DAV = "dav_methods PUT DELETE; create_full_put_path on; client_max_body_size 0;"


@dataclass(frozen=True)
class Dav(Nginx):
    _running: ExitStack = field(default_factory=ExitStack)

    def start(self) -> None:
        self.stop()
        command = ["nginx", "-p", str(self.home), "-c", "nginx.conf", "-e", "errors"]
        ready = (self.home / "nginx.pid").exists
        self._running.enter_context(running(command, self.home / "stdout", ready))

    def stop(self) -> None:
        """Breaks off whatever is under way."""
        self._running.close()


@contextmanager
def run_dav(home: Path) -> Iterator[Dav]:
    with claimed_port() as port:
        dav = Dav(home, port)
        dav.files.mkdir(parents=True)
        config = NGINX_CONFIG.format(port=dav.port).replace("root files;", f"root files; {DAV}")
        (home / "nginx.conf").write_text(config)
        dav.start()
        try:
            yield dav
        finally:
            dav.stop()


def curl(*arguments: str | Path) -> int:
    """The status of the answer."""
    return int(run("curl", "-sS", "-o", os.devnull, "-w", "%{http_code}", *arguments))


def put(url: str, content: bytes, *flags: str) -> int:
    with NamedTemporaryFile() as file:
        Path(file.name).write_bytes(content)
        return curl("-T", file.name, *flags, url)


def patch(url: str, at: int, content: bytes) -> int:
    span = f"Content-Range: bytes {at}-{at + len(content) - 1}/*"
    return put(url, content, "-X", "PATCH", "-H", span)


def overlaid(content: bytes, at: int, piece: bytes) -> bytes:
    return content[:at] + piece + content[at + len(piece) :]


def url(server: Server, name: str) -> str:
    return f"http://127.0.0.1:{server.port}/{name}"


def uploads(server: Server, *arguments: str | Path) -> str:
    """The output of a `rangecache uploads` command that has to succeed."""
    return run(
        *(os.environ["RANGECACHE_BIN"], "uploads", *arguments, "--cache-dir", server.cache),
        env={"RANGECACHE_KEY_FILE": str(server.home / "key")},
    )
