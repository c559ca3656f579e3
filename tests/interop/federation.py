"""A stand-in for a Pelican federation on loopback. It speaks the wire format but is not Pelican."""

import base64
import hashlib
import json
import ssl
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.parse import quote

import jwt
import trustme
from cryptography.hazmat.primitives.asymmetric import ec

from harness.process import PATIENCE_SECONDS
from scripted import Answer, Request, run_scripted

# Whether each namespace is public.
NAMESPACES = {"/public": True, "/public/inner": False, "/protected": False}


def document(value: object) -> Answer:
    return Answer(200, json.dumps(value).encode(), {"content-type": "application/json"})


def md5(content: bytes) -> str:
    return "md5=" + base64.b64encode(hashlib.md5(content).digest()).decode()


class Host:
    """One TLS server, which notes its requests and can be made to fail."""

    def __init__(
        self, stack: ExitStack, tls: ssl.SSLContext, answer: Callable[[Request], Answer]
    ) -> None:
        self.answer = answer
        self.fault: Answer | None = None
        self.hangs_up = False
        # Answers wait while this is clear.
        self.gate = threading.Event()
        self.gate.set()
        server = stack.enter_context(run_scripted(self._respond, keep_alive=True, tls=tls))
        stack.callback(self.gate.set)
        self.url, self.requests = server.url, server.seen
        self.authority = self.url.removeprefix("https://")

    def seen(self, method: str) -> list[Request]:
        return [request for request in self.requests if request.method == method]

    def _respond(self, request: Request) -> Answer | None:
        self.gate.wait(PATIENCE_SECONDS)
        return None if self.hangs_up else self.fault or self.answer(request)


class Federation:
    def __init__(self, stack: ExitStack, ca_file: Path) -> None:
        authority = trustme.CA()
        authority.cert_pem.write_to_path(ca_file)
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        authority.issue_cert("127.0.0.1").configure_cert(tls)
        self.ca_file = ca_file
        self.key = ec.generate_private_key(ec.SECP256R1())
        self.discovery = Host(stack, tls, self._discover)
        self.director = Host(stack, tls, self._direct)
        self.first, self.second = Host(stack, tls, self._serve), Host(stack, tls, self._serve)
        self.issuer = Host(stack, tls, self._publish_keys)
        self.url = f"pelican://{self.discovery.authority}"
        self.objects: dict[str, bytes] = {}
        # Stated in place of an object's true checksum.
        self.digests: dict[str, str] = {}
        self.transfer_status = "200: OK"
        # Where the director sends clients.
        self.servers = (self.first.url, self.second.url)

    def token(
        self, scope: str, key: ec.EllipticCurvePrivateKey | None = None, **more: object
    ) -> str:
        claims = {"iss": self.issuer.url, "exp": int(time.time()) + 600, "scope": scope} | more
        return jwt.encode(claims, key or self.key, "ES256", {"kid": "only"})

    def _discover(self, request: Request) -> Answer:
        if request.path != "/.well-known/pelican-configuration":
            return Answer(404)
        return document({"director_endpoint": self.director.url})

    def _publish_keys(self, request: Request) -> Answer:
        if request.path == "/.well-known/openid-configuration":
            return document({"issuer": self.issuer.url, "jwks_uri": f"{self.issuer.url}/jwks"})
        key = jwt.algorithms.ECAlgorithm.to_jwk(self.key.public_key(), as_dict=True)
        return document({"keys": [key | {"kid": "only"}]})

    def _direct(self, request: Request) -> Answer:
        if request.path == "/api/v2.0/director/listNamespaces":
            return document([self._advertise(path) for path in NAMESPACES])
        path = request.path.removeprefix("/api/v1.0/director/object")
        path = path.removeprefix("/api/v1.0/director/origin")
        namespace = namespace_of(path)
        first, second = (server + quote(path) for server in self.servers)
        token = request.headers.get("authorization", "").removeprefix("Bearer ")
        link = '<{}>; rel="duplicate"; pri={}; depth=1'
        protected = str(not NAMESPACES[namespace]).lower()
        headers = {
            "location": f"{first}?authz={token}" if token else first,
            "link": f"{link.format(second, 2)}, {link.format(first, 1)}",
            "x-pelican-namespace": f"namespace={namespace}, require-token={protected}",
        }
        return Answer(307, headers=headers)

    def _advertise(self, path: str) -> dict[str, object]:
        url = {"Scheme": "https", "User": None, "Host": self.issuer.authority, "Path": ""}
        issuer = {"base-paths": [path], "restricted-paths": None, "issuer": url}
        return {
            "path": path,
            "Caps": {"PublicRead": NAMESPACES[path], "Read": True, "Listing": True},
            "token-issuer": [issuer],
        }

    def _serve(self, request: Request) -> Answer:
        if not NAMESPACES[namespace_of(request.path)]:
            token = request.headers.get("authorization", "").removeprefix("Bearer ")
            try:
                jwt.decode(token, self.key.public_key(), ["ES256"])
            except jwt.InvalidTokenError:
                return Answer(403)
        if request.method == "PUT":
            self.objects[request.path] = request.body
            return Answer(201)
        if request.method == "PROPFIND":
            return self._list(request)
        content = self.objects.get(request.path)
        if content is None:
            return Answer(404)
        # As from an XRootD cache: no ETag, no date and no lifetime.
        headers = {"accept-ranges": "bytes", "age": "200000"}
        if request.method == "HEAD":
            if "md5" in request.headers.get("want-digest", ""):
                headers["digest"] = self.digests.get(request.path, md5(content))
            return Answer(200, content, headers)
        status = 200
        if "range" in request.headers:
            first, last = request.headers["range"].removeprefix("bytes=").split("-")
            start, end = int(first), min(int(last or len(content)) + 1, len(content))
            headers["content-range"] = f"bytes {start}-{end - 1}/{len(content)}"
            status, content = 206, content[start:end]
        asked = request.headers.get("x-transfer-status"), request.headers.get("te")
        if asked != ("true", "trailers") or not self.transfer_status:
            return Answer(status, content, headers)
        # Bad news comes late, when a hasty cache would have finished its own response.
        delay = 0 if self.transfer_status.startswith("200") else 0.1
        return Answer(status, content, headers, {"X-Transfer-Status": self.transfer_status}, delay)

    def _list(self, request: Request) -> Answer:
        def is_listed(path: str) -> bool:
            is_child = path.rpartition("/")[0] == request.path.rstrip("/")
            return path == request.path or (is_child and request.headers.get("depth") == "1")

        entries = "".join(
            f"<response><href>{quote(path)}</href><propstat><prop><resourcetype/>"
            f"<getcontentlength>{len(content)}</getcontentlength></prop>"
            "<status>HTTP/1.1 200 OK</status></propstat></response>"
            for path, content in self.objects.items()
            if is_listed(path)
        )
        xml = f'<multistatus xmlns="DAV:">{entries}</multistatus>'
        return Answer(207, xml.encode(), {"content-type": "text/xml"}) if entries else Answer(404)


def namespace_of(path: str) -> str:
    return max((name for name in NAMESPACES if f"{path}/".startswith(f"{name}/")), key=len)


@contextmanager
def run_federation(home: Path) -> Iterator[Federation]:
    with ExitStack() as stack:
        yield Federation(stack, home / "federation-ca.pem")
