"""A loopback server whose answers a test writes, and a client that sends a path as it is."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

from servers import PATIENCE_SECONDS


@dataclass(frozen=True)
class Request:
    method: str
    target: str
    headers: dict[str, str]  # names in lower case
    body: bytes


@dataclass(frozen=True)
class Answer:
    status: int
    body: bytes = b""
    headers: dict[str, str] = field(default_factory=dict)  # names in lower case

    @property
    def detail(self) -> str:
        """The cause that one of the proxy's own errors gives."""
        return str(json.loads(self.body)["detail"])


@dataclass
class Scripted:
    script: Callable[[Request], Answer]
    url: str = ""
    seen: list[Request] = field(default_factory=list)


@contextmanager
def run_scripted(script: Callable[[Request], Answer]) -> Iterator[Scripted]:
    scripted = Scripted(script)

    class Handler(BaseHTTPRequestHandler):
        def respond(self) -> None:
            headers = {name.lower(): value for name, value in self.headers.items()}
            body = self.rfile.read(int(headers.get("content-length", 0)))
            request = Request(self.command, self.path, headers, body)
            scripted.seen.append(request)
            answer = scripted.script(request)
            self.send_response_only(answer.status)
            usual = {"date": self.date_time_string(), "content-length": str(len(answer.body))}
            for name, value in (usual | answer.headers).items():
                self.send_header(name, value)
            self.end_headers()
            if self.command != "HEAD":
                self.wfile.write(answer.body)

        do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = do_COPY = do_MOVE = respond

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        scripted.url = f"http://127.0.0.1:{server.server_port}"
        Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield scripted
        finally:
            server.shutdown()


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
