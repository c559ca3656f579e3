"""HTTPS sites on loopback under one made-up CA, and an outgoing proxy that knows them by name."""

import hashlib
import re
import select
import socket
import ssl
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from http.server import ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urlsplit

import trustme

from harness.threaded import QuietHandler, serving
from scripted import Answer, Request, Script, Scripted, run_scripted

FOREVER = {"cache-control": "public, max-age=31536000, immutable"}


def file_answer(request: Request, content: bytes, headers: dict[str, str] | None = None) -> Answer:
    """What a file server says, with a strong ETag and single ranges."""
    etag = f'"{hashlib.sha1(content).hexdigest()[:16]}"'
    headers = {"etag": etag, "accept-ranges": "bytes"} | (headers or {})
    if request.headers.get("if-none-match") == headers["etag"]:
        return Answer(304, headers=headers)
    asked = re.fullmatch(r"bytes=(\d*)-(\d*)", request.headers.get("range", ""))
    if not asked or request.headers.get("if-range", headers["etag"]) != headers["etag"]:
        return Answer(200, content, headers)
    size = len(content)
    first = int(asked[1]) if asked[1] else max(size - int(asked[2]), 0)
    body = content[first : int(asked[2]) + 1 if asked[1] and asked[2] else size]
    if not body:
        return Answer(416, headers={"content-range": f"bytes */{size}"})
    return Answer(
        206, body, headers | {"content-range": f"bytes {first}-{first + len(body) - 1}/{size}"}
    )


@dataclass
class Files:
    """A script that serves `content` by path, and counts the bytes of it that it sends."""

    content: dict[str, bytes] = field(default_factory=dict)
    headers: dict[str, str] = field(default_factory=dict)
    sizes: list[int] = field(default_factory=list)

    def __call__(self, request: Request) -> Answer:
        if request.path not in self.content:
            return Answer(404, b"no such file")
        answer = file_answer(request, self.content[request.path], self.headers)
        # One byte is how a cache asks, where a signature does not allow HEAD.
        if request.method == "GET" and len(answer.body) > 1:
            self.sizes.append(len(answer.body))
        return answer

    @property
    def sent(self) -> int:
        return sum(self.sizes)


@dataclass
class Signer:
    """A script that serves `files` only to a GET of a URL that it has signed."""

    files: Files
    # With a place for the number of the signature.
    query: str
    valid: set[str] = field(default_factory=set)
    count: int = 0

    def sign(self, path: str) -> str:
        self.count += 1
        target = f"{path}?{self.query.format(self.count)}"
        self.valid.add(target)
        return target

    def __call__(self, request: Request) -> Answer:
        is_signed = request.target in self.valid and "authorization" not in request.headers
        return self.files(request) if is_signed and request.method == "GET" else Answer(403)


S3_QUERY = (
    "X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential=KEY%2F20300101%2Fus-east-1%2Fs3%2Faws4_request"
    "&X-Amz-Date=20300101T{0:06}Z&X-Amz-Expires=3600&X-Amz-SignedHeaders=host"
    "&X-Amz-Signature=5ec2e7{0:058}"
)
CLOUDFRONT_QUERY = "Expires=19{0:08}&Policy=eyJ{0}__&Signature=5ec2e7{0}~-_&Key-Pair-Id=K1"


def relay(one: socket.socket, other: socket.socket) -> None:
    with suppress(ConnectionError):
        while True:
            for source in select.select([one, other], [], [])[0]:
                if not (data := source.recv(1 << 16)):
                    return
                (other if source is one else one).sendall(data)


@dataclass
class Gateway:
    """An outgoing proxy that takes every name under .test to loopback, and goes nowhere else."""

    url: str = ""
    # The Proxy-Authorization that it wants.
    credential: str | None = None
    seen: list[str] = field(default_factory=list)


@contextmanager
def run_gateway() -> Iterator[Gateway]:
    gateway = Gateway()

    class Handler(QuietHandler):
        def do_CONNECT(self) -> None:
            gateway.seen.append(self.path)
            host, _, port = self.path.rpartition(":")
            if self.headers["proxy-authorization"] != gateway.credential:
                return self.send_error(407)
            with socket.socket() as site:
                if not host.endswith(".test") or site.connect_ex(("127.0.0.1", int(port))):
                    return self.send_error(502)
                self.send_response(200)
                self.end_headers()
                relay(self.connection, site)

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    gateway.url = f"http://127.0.0.1:{server.server_port}"
    with serving(server):
        yield gateway


class Sites(ExitStack):
    """Closing it takes them all away."""

    def __init__(self, home: Path) -> None:
        super().__init__()
        self.home = home
        self.ca = trustme.CA()
        self.ca_file = home / "sites-ca.pem"
        self.ca.cert_pem.write_to_path(self.ca_file)

    def certificate(self, name: str) -> Path:
        """A file that has its key as well."""
        path = self.home / f"{name}.pem"
        self.ca.issue_cert(name).private_key_and_cert_chain_pem.write_to_path(path)
        return path

    def tls(self, name: str = "127.0.0.1") -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(self.certificate(name))
        return context

    def serve(self, script: Script, name: str = "127.0.0.1") -> Scripted:
        """A name under .test can be reached only through a gateway."""
        site = self.enter_context(run_scripted(script, keep_alive=True, tls=self.tls(name)))
        site.url = f"https://{name}:{urlsplit(site.url).port}"
        return site
