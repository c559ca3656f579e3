"""A stand-in for the Hugging Face Hub, and for the signed storage that it redirects to."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from scripted import Answer, Request, run_scripted

REPO = "acme/model"
FILE = "weights.bin"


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

    def resolve(self, request: Request) -> Answer:
        self.hub_requests.append(request)
        if request.target not in (f"/{REPO}/resolve/{at}/{FILE}" for at in ("main", self.commit)):
            return Answer(
                404, headers={"x-error-code": "EntryNotFound", "x-repo-commit": self.commit}
            )
        sha256 = hashlib.sha256(self.content).hexdigest()
        # Every redirect is signed anew, so the target is no use as a cache key.
        target = f"/blobs/{sha256}?Signature={len(self.hub_requests)}%2B~"
        self.signed[target] = self.content
        headers = {
            "location": self.storage_url + target,
            "cache-control": "no-store",
            "x-repo-commit": self.commit,
            "x-linked-etag": f'"{sha256}"',
            "x-linked-size": str(len(self.content)),
        }
        return Answer(302, b"Found. Redirecting", headers)

    def fetch(self, request: Request) -> Answer:
        self.storage_requests.append(request)
        content = self.signed.get(request.target)
        # The signature covers the method.
        if content is None or request.method != "GET":
            return Answer(403)
        # Not the linked ETag, so a client that gets only this one shows it.
        etag = f'"storage-{hashlib.sha256(content).hexdigest()[:16]}"'
        headers = {"etag": etag, "accept-ranges": "bytes"}
        if request.headers.get("if-none-match") == etag:
            return Answer(304, headers=headers)
        answer = Answer(200, content, headers)
        asked = re.fullmatch(r"bytes=(\d+)-(\d*)", request.headers.get("range", ""))
        if asked and request.headers.get("if-range", etag) == etag:
            first = int(asked[1])
            body = content[first : int(asked[2] or len(content)) + 1]
            headers["content-range"] = f"bytes {first}-{first + len(body) - 1}/{len(content)}"
            answer = Answer(206, body, headers)
        self.body_sizes.append(len(answer.body))
        return answer


@contextmanager
def run_hub() -> Iterator[Hub]:
    hub = Hub()
    with (
        run_scripted(hub.resolve, keep_alive=True) as front,
        run_scripted(hub.fetch, keep_alive=True) as storage,
    ):
        hub.url, hub.storage_url = front.url, storage.url
        yield hub
