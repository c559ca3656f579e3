"""nginx's WebDAV module as an origin that comes and goes, and clients that write."""

import os
from contextlib import AbstractContextManager
from pathlib import Path
from tempfile import NamedTemporaryFile

from clients import run
from harness.nginx import STATIC_FILES, Nginx, run_nginx
from stress import Server

WRITE_BACK = ("--write-back", "--upload-backoff-min", "50ms", "--upload-backoff-max", "200ms")
DAV = "dav_methods PUT DELETE; create_full_put_path on; client_max_body_size 0;"


def run_dav(home: Path) -> AbstractContextManager[Nginx]:
    # Broken-off writes would fill the output with complaints.
    return run_nginx(home, f"{STATIC_FILES} {DAV} error_log errors;")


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
