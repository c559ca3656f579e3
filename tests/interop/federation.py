"""A stand-in for a Pelican federation on loopback. It speaks the wire format but is not Pelican."""

import base64
import hashlib
import json
import ssl
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from http.client import HTTPMessage
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, quote, unquote

import jwt
import trustme
from cryptography.hazmat.primitives.asymmetric import ec

from servers import PATIENCE_SECONDS

# Whether each namespace is public.
NAMESPACES = {"/public": True, "/public/inner": False, "/protected": False}
MODIFIED = "Mon, 01 Jan 2024 00:00:00 GMT"


@dataclass(frozen=True)
class Request:
    method: str
    path: str
    query: dict[str, list[str]]
    headers: HTTPMessage
    body: bytes


@dataclass(frozen=True)
class Reply:
    status: int
    headers: dict[str, str] = field(default_factory=dict)
    body: bytes = b""
    transfer_status: str | None = None


def document(value: object) -> Reply:
    return Reply(200, {"Content-Type": "application/json"}, json.dumps(value).encode())


def md5(content: bytes) -> str:
    return "md5=" + base64.b64encode(hashlib.md5(content).digest()).decode()


class Host(ThreadingHTTPServer):
    """One TLS server, which notes its requests and can be made to fail."""

    def __init__(self, tls: ssl.SSLContext, answer: Callable[[Request], Reply]) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.socket = tls.wrap_socket(self.socket, server_side=True, do_handshake_on_connect=False)
        self.authority = f"127.0.0.1:{self.server_port}"
        self.url = f"https://{self.authority}"
        self.answer = answer
        self.requests: list[Request] = []
        self.fault: Reply | None = None
        self.hangs_up = False
        # Answers wait while this is clear.
        self.gate = threading.Event()
        self.gate.set()

    def seen(self, method: str) -> list[Request]:
        return [request for request in self.requests if request.method == method]


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: Host

    def handle(self) -> None:
        with suppress(OSError):
            super().handle()

    def log_message(self, format: str, *args: object) -> None:
        pass

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        assert isinstance(self.headers, HTTPMessage)
        request = Request(self.command, unquote(path), parse_qs(query), self.headers, body)
        self.server.requests.append(request)
        self.server.gate.wait(PATIENCE_SECONDS)
        if self.server.hangs_up:
            self.close_connection = True
            return
        reply = self.server.fault or self.server.answer(request)
        body = reply.body
        framing = {"Content-Length": str(len(body))}
        if reply.transfer_status:
            framing = {"Transfer-Encoding": "chunked", "Trailer": "X-Transfer-Status"}
            body = b"%x\r\n%b\r\n" % (len(body), body)
        self.send_response(reply.status)
        for name, value in (reply.headers | framing).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)
        if reply.transfer_status:
            # Bad news comes late, when a hasty cache would have finished its own response.
            time.sleep(0 if reply.transfer_status.startswith("200") else 0.1)
            self.wfile.write(f"0\r\nX-Transfer-Status: {reply.transfer_status}\r\n\r\n".encode())

    do_HEAD = do_PROPFIND = do_PUT = do_GET


class Federation:
    def __init__(self, ca_file: Path) -> None:
        authority = trustme.CA()
        authority.cert_pem.write_to_path(ca_file)
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        authority.issue_cert("127.0.0.1").configure_cert(tls)
        self.ca_file = ca_file
        self.key = ec.generate_private_key(ec.SECP256R1())
        self.discovery, self.director = Host(tls, self._discover), Host(tls, self._direct)
        self.first, self.second = Host(tls, self._serve), Host(tls, self._serve)
        self.issuer = Host(tls, self._publish_keys)
        self.url = f"pelican://{self.discovery.authority}"
        self.objects: dict[str, bytes] = {}
        # Stated in place of an object's true checksum.
        self.digests: dict[str, str] = {}
        self.transfer_status = "200: OK"

    def token(
        self, scope: str, key: ec.EllipticCurvePrivateKey | None = None, **more: object
    ) -> str:
        claims = {"iss": self.issuer.url, "exp": int(time.time()) + 600, "scope": scope} | more
        return jwt.encode(claims, key or self.key, "ES256", {"kid": "only"})

    def _discover(self, request: Request) -> Reply:
        if request.path != "/.well-known/pelican-configuration":
            return Reply(404)
        return document({"director_endpoint": self.director.url})

    def _publish_keys(self, request: Request) -> Reply:
        if request.path == "/.well-known/openid-configuration":
            return document({"issuer": self.issuer.url, "jwks_uri": f"{self.issuer.url}/jwks"})
        key = jwt.algorithms.ECAlgorithm.to_jwk(self.key.public_key(), as_dict=True)
        return document({"keys": [key | {"kid": "only"}]})

    def _direct(self, request: Request) -> Reply:
        if request.path == "/api/v2.0/director/listNamespaces":
            return document([self._advertise(path) for path in NAMESPACES])
        path = request.path.removeprefix("/api/v1.0/director/object")
        path = path.removeprefix("/api/v1.0/director/origin")
        namespace = namespace_of(path)
        first, second = (host.url + quote(path) for host in (self.first, self.second))
        token = request.headers.get("Authorization", "").removeprefix("Bearer ")
        link = '<{}>; rel="duplicate"; pri={}; depth=1'
        protected = str(not NAMESPACES[namespace]).lower()
        headers = {
            "Location": f"{first}?authz={token}" if token else first,
            "Link": f"{link.format(second, 2)}, {link.format(first, 1)}",
            "X-Pelican-Namespace": f"namespace={namespace}, require-token={protected}",
        }
        return Reply(307, headers)

    def _advertise(self, path: str) -> dict[str, object]:
        url = {"Scheme": "https", "User": None, "Host": self.issuer.authority, "Path": ""}
        issuer = {"base-paths": [path], "restricted-paths": None, "issuer": url}
        return {
            "path": path,
            "Caps": {"PublicRead": NAMESPACES[path], "Read": True, "Listing": True},
            "token-issuer": [issuer],
        }

    def _serve(self, request: Request) -> Reply:
        if not NAMESPACES[namespace_of(request.path)]:
            token = request.headers.get("Authorization", "").removeprefix("Bearer ")
            try:
                jwt.decode(token, self.key.public_key(), ["ES256"])
            except jwt.InvalidTokenError:
                return Reply(403)
        if request.method == "PUT":
            self.objects[request.path] = request.body
            return Reply(201)
        if request.method == "PROPFIND":
            return self._list(request)
        content = self.objects.get(request.path)
        if content is None:
            return Reply(404)
        headers = {
            "ETag": f'"{hashlib.sha256(content).hexdigest()[:12]}"',
            "Last-Modified": MODIFIED,
            "Accept-Ranges": "bytes",
        }
        if request.method == "HEAD":
            if "md5" in request.headers.get("Want-Digest", ""):
                headers["Digest"] = self.digests.get(request.path, md5(content))
            return Reply(200, headers, content)
        status = 200
        if "Range" in request.headers:
            first, last = request.headers["Range"].removeprefix("bytes=").split("-")
            start, end = int(first), min(int(last or len(content)) + 1, len(content))
            headers["Content-Range"] = f"bytes {start}-{end - 1}/{len(content)}"
            status, content = 206, content[start:end]
        asked = (request.headers["X-Transfer-Status"], request.headers["TE"]) == (
            "true",
            "trailers",
        )
        return Reply(status, headers, content, self.transfer_status if asked else None)

    def _list(self, request: Request) -> Reply:
        def is_listed(path: str) -> bool:
            is_child = path.rpartition("/")[0] == request.path.rstrip("/")
            return path == request.path or (is_child and request.headers["Depth"] == "1")

        entries = "".join(
            f"<response><href>{quote(path)}</href><propstat><prop><resourcetype/>"
            f"<getcontentlength>{len(content)}</getcontentlength></prop>"
            "<status>HTTP/1.1 200 OK</status></propstat></response>"
            for path, content in self.objects.items()
            if is_listed(path)
        )
        xml = f'<multistatus xmlns="DAV:">{entries}</multistatus>'
        return Reply(207, {"Content-Type": "text/xml"}, xml.encode()) if entries else Reply(404)


def namespace_of(path: str) -> str:
    return max((name for name in NAMESPACES if f"{path}/".startswith(f"{name}/")), key=len)


@contextmanager
def run_federation(home: Path) -> Iterator[Federation]:
    federation = Federation(home / "federation-ca.pem")
    with ExitStack() as stack:
        for host in vars(federation).values():
            if isinstance(host, Host):
                stack.enter_context(host)
                threading.Thread(target=host.serve_forever, args=(0.005,)).start()
                stack.callback(host.shutdown)
                stack.callback(host.gate.set)
        yield federation
