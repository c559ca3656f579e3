"""A loopback server whose answers a test writes, and a client that sends a path as it is."""

import json
import ssl
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from http.client import HTTPConnection
from http.server import ThreadingHTTPServer
from urllib.parse import parse_qs, unquote

from harness.process import PATIENCE_SECONDS
from harness.threaded import QuietHandler, serving


@dataclass(frozen=True)
class Request:
    method: str
    target: str
    headers: dict[str, str]  # names in lower case
    body: bytes

    @property
    def path(self) -> str:
        return unquote(self.target.partition("?")[0])

    @property
    def query(self) -> dict[str, list[str]]:
        return parse_qs(self.target.partition("?")[2])


@dataclass(frozen=True)
class Answer:
    status: int
    body: bytes = b""
    headers: dict[str, str] = field(default_factory=dict)  # names in lower case
    trailers: dict[str, str] = field(default_factory=dict)
    seconds_before_trailers: float = 0

    @property
    def detail(self) -> str:
        """The cause that one of the proxy's own errors gives."""
        return str(json.loads(self.body)["detail"])


# None hangs up without an answer.
Script = Callable[[Request], Answer | None]


@dataclass
class Scripted:
    script: Script
    url: str = ""
    seen: list[Request] = field(default_factory=list)


class Handler(QuietHandler):
    scripted: Scripted

    def respond(self) -> None:
        headers = {name.lower(): value for name, value in self.headers.items()}
        body = self.rfile.read(int(headers.get("content-length", 0)))
        request = Request(self.command, self.path, headers, body)
        self.scripted.seen.append(request)
        answer = self.scripted.script(request)
        if answer is None:
            self.close_connection = True
            return
        self.send_head(answer)
        if self.command != "HEAD":
            self.send_body(answer)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = do_COPY = do_MOVE = do_PROPFIND = respond

    def send_head(self, answer: Answer) -> None:
        framing = {"content-length": str(len(answer.body))}
        if answer.trailers:
            framing = {"transfer-encoding": "chunked", "trailer": ", ".join(answer.trailers)}
        self.send_response_only(answer.status)
        for name, value in ({"date": self.date_time_string()} | framing | answer.headers).items():
            self.send_header(name, value)
        self.end_headers()

    def send_body(self, answer: Answer) -> None:
        if not answer.trailers:
            self.wfile.write(answer.body)
            return
        if answer.body:
            self.wfile.write(b"%x\r\n%b\r\n" % (len(answer.body), answer.body))
        time.sleep(answer.seconds_before_trailers)
        lines = "".join(f"{name}: {value}\r\n" for name, value in answer.trailers.items())
        self.wfile.write(f"0\r\n{lines}\r\n".encode())


@contextmanager
def run_scripted(
    script: Script, keep_alive: bool = False, tls: ssl.SSLContext | None = None
) -> Iterator[Scripted]:
    class ScriptHandler(Handler):
        protocol_version = "HTTP/1.1" if keep_alive else "HTTP/1.0"
        scripted = Scripted(script)

    server = ThreadingHTTPServer(("127.0.0.1", 0), ScriptHandler)
    if tls:
        server.socket = tls.wrap_socket(
            server.socket, server_side=True, do_handshake_on_connect=False
        )
    ScriptHandler.scripted.url = f"{'https' if tls else 'http'}://127.0.0.1:{server.server_port}"
    with serving(server):
        yield ScriptHandler.scripted


def fetch(
    url: str,
    headers: Mapping[str, str] | None = None,
    method: str = "GET",
    body: bytes | None = None,
) -> Answer:
    host, _, target = url.removeprefix("http://").partition("/")
    with closing(HTTPConnection(host, timeout=PATIENCE_SECONDS)) as connection:
        connection.request(method, f"/{target}", body, dict(headers or {}))
        response = connection.getresponse()
        received = {name.lower(): response.getheader(name, "") for name in response.headers}
        return Answer(response.status, response.read(), received)
