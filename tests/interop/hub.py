"""A stand-in for the Hugging Face Hub, and for the signed storage that it redirects to."""

import hashlib
import json
from dataclasses import dataclass, field

from clients import digest
from scripted import Answer, Request, Scripted
from sites import CLOUDFRONT_QUERY, Files, Signer, file_answer

REPO = "acme/model"
FILE = "weights.bin"
TOKEN = "hf_made_up"
API = f"/api/models/{REPO}"
PAGE = 2


def blob_id(content: bytes) -> str:
    return hashlib.sha1(b"blob %d\0%b" % (len(content), content)).hexdigest()


def xet_hash(content: bytes) -> str:
    return digest(b"xet" + content)


def is_large(name: str) -> bool:
    return name.endswith(".bin")


def json_answer(value: object, headers: dict[str, str] | None = None) -> Answer:
    body = json.dumps(value).encode()
    kind = {"content-type": "application/json", "etag": f'W/"{blob_id(body)}"'}
    return Answer(200, body, kind | (headers or {}))


@dataclass
class Hub:
    """A script for one repository. It offers Xet for large files, but has no Xet server."""

    files: dict[str, bytes]
    commit: str = "a" * 40
    is_gated: bool = False
    signer: Signer = field(default_factory=lambda: Signer(Files(), CLOUDFRONT_QUERY))
    # The servers of this script and of `signer`.
    site: Scripted = field(init=False)
    storage: Scripted = field(init=False)

    def sent(self) -> int:
        """Bytes of large files."""
        return self.signer.files.sent

    def was_asked_for_xet(self) -> bool:
        return any("/xet-read-token/" in request.path for request in self.site.seen)

    def __call__(self, request: Request) -> Answer:
        path = request.path.replace("/main", f"/{self.commit}")
        if path in (API, f"{API}/revision/{self.commit}"):
            siblings = [{"rfilename": name} for name in self.files]
            return json_answer({"id": REPO, "sha": self.commit, "siblings": siblings})
        if path == f"{API}/tree/{self.commit}":
            return self.tree(request)
        if self.is_gated and request.headers.get("authorization") != f"Bearer {TOKEN}":
            return Answer(401, headers={"x-error-code": "GatedRepo"})
        known = {"x-repo-commit": self.commit}
        place, _, name = path.partition(f"/{self.commit}/")
        if name in self.files and place == f"/{REPO}/resolve":
            return self.resolve(request, name)
        if name in self.files and place == f"/api/resolve-cache/models/{REPO}":
            etag = {"etag": f'"{blob_id(self.files[name])}"'}
            return file_answer(request, self.files[name], known | etag)
        return Answer(404, headers=known | {"x-error-code": "EntryNotFound"})

    def tree(self, request: Request) -> Answer:
        first = int(request.query.get("cursor", ["0"])[0])
        entries = [self.entry(name) for name in self.files]
        following = f"{self.site.url}{request.path}?recursive=true&cursor={first + PAGE}"
        link = {"link": f'<{following}>; rel="next"'} if entries[first + PAGE :] else {}
        return json_answer(entries[first : first + PAGE], link)

    def entry(self, name: str) -> dict[str, object]:
        content = self.files[name]
        entry = {"type": "file", "path": name, "size": len(content), "oid": blob_id(content)}
        lfs = {"oid": digest(content), "size": len(content), "pointerSize": 132}
        return entry | ({"lfs": lfs, "xetHash": xet_hash(content)} if is_large(name) else {})

    def resolve(self, request: Request, name: str) -> Answer:
        content = self.files[name]
        headers = {"cache-control": "no-store", "x-repo-commit": self.commit}
        if not is_large(name):
            location = f"/api/resolve-cache/models/{REPO}/{self.commit}/{name}"
            headers |= {"location": location, "x-linked-etag": f'"{blob_id(content)}"'}
            return Answer(307, b"Temporary Redirect", headers)
        headers |= {
            "x-linked-etag": f'"{digest(content)}"',
            "x-linked-size": str(len(content)),
            "x-xet-hash": xet_hash(content),
            "link": f'<{self.site.url}{API}/xet-read-token/{self.commit}>; rel="xet-auth"',
        }
        if "application/vnd.xet-fileinfo+json" in request.headers.get("accept", ""):
            return json_answer({"hash": xet_hash(content), "size": len(content)}, headers)
        path = f"/xet-bridge/{xet_hash(content)}"
        self.signer.files.content[path] = content
        location = self.storage.url + self.signer.sign(path)
        return Answer(302, b"Found. Redirecting", headers | {"location": location})
