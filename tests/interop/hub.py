"""A stand-in for the Hugging Face Hub, and for the signed storage that it redirects to."""

import hashlib
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

REPO = "acme/model"
FILE = "weights.bin"


@dataclass(frozen=True)
class Request:
    method: str
    target: str
    headers: Message


@dataclass(frozen=True)
class Reply:
    status: int
    headers: dict[str, str] = field(default_factory=dict)
    body: bytes = b""


@contextmanager
def serving(answer: Callable[[Request], Reply]) -> Iterator[str]:
    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_GET(self) -> None:
            reply = answer(Request(self.command, self.path, self.headers))
            self.send_response(reply.status)
            for name, value in reply.headers.items():
                self.send_header(name, value)
            self.send_header("Content-Length", str(len(reply.body)))
            self.end_headers()
            if self.command == "GET":
                self.wfile.write(reply.body)

        do_HEAD = do_GET

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@dataclass
class Hub:
    """One repository with one large file."""

    content: bytes = b""
    commit: str = ""
    url: str = ""
    storage_url: str = ""
    hub_requests: list[Request] = field(default_factory=list)
    storage_requests: list[Request] = field(default_factory=list)
    body_sizes: list[int] = field(default_factory=list)
    signed: dict[str, bytes] = field(default_factory=dict)

    def resolve(self, request: Request) -> Reply:
        self.hub_requests.append(request)
        if request.target not in (f"/{REPO}/resolve/{at}/{FILE}" for at in ("main", self.commit)):
            return Reply(404, {"X-Error-Code": "EntryNotFound", "X-Repo-Commit": self.commit})
        sha256 = hashlib.sha256(self.content).hexdigest()
        # Every redirect is signed anew, so the target is no use as a cache key.
        target = f"/blobs/{sha256}?Signature={len(self.hub_requests)}%2B~"
        self.signed[target] = self.content
        headers = {
            "Location": self.storage_url + target,
            "Cache-Control": "no-store",
            "X-Repo-Commit": self.commit,
            "X-Linked-ETag": f'"{sha256}"',
            "X-Linked-Size": str(len(self.content)),
        }
        return Reply(302, headers, b"Found. Redirecting")

    def fetch(self, request: Request) -> Reply:
        self.storage_requests.append(request)
        content = self.signed.get(request.target)
        # The signature covers the method.
        if content is None or request.method != "GET":
            return Reply(403)
        # Not the linked ETag, so a client that gets only this one shows it.
        etag = f'"storage-{hashlib.sha256(content).hexdigest()[:16]}"'
        headers = {"ETag": etag, "Accept-Ranges": "bytes"}
        if request.headers["If-None-Match"] == etag:
            return Reply(304, headers)
        reply = Reply(200, headers, content)
        asked = re.fullmatch(r"bytes=(\d+)-(\d*)", request.headers.get("Range", ""))
        if asked and request.headers.get("If-Range", etag) == etag:
            first = int(asked[1])
            body = content[first : int(asked[2] or len(content)) + 1]
            headers["Content-Range"] = f"bytes {first}-{first + len(body) - 1}/{len(content)}"
            reply = Reply(206, headers, body)
        self.body_sizes.append(len(reply.body))
        return reply


@contextmanager
def run_hub() -> Iterator[Hub]:
    hub = Hub()
    with serving(hub.resolve) as hub.url, serving(hub.fetch) as hub.storage_url:
        yield hub
