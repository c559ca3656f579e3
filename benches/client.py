"""One HTTP connection that is kept alive."""

from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from http.client import HTTPConnection, HTTPResponse

from .process import PATIENCE_SECONDS


class Client:
    def __init__(self, connection: HTTPConnection, token: str | None) -> None:
        self._connection = connection
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._buffer = bytearray(1 << 20)

    def get(self, path: str, span: range | None = None) -> HTTPResponse:
        headers = {"Range": f"bytes={span.start}-{span.stop - 1}"} if span else {}
        self._connection.request("GET", path, headers=self._headers | headers)
        response = self._connection.getresponse()
        if response.status != (206 if span else 200):
            raise RuntimeError(f"{path} gave {response.status}")
        return response

    def put(self, path: str, body: Iterable[memoryview], length: int) -> None:
        self._connection.request("PUT", path, body, self._headers | {"Content-Length": str(length)})
        response = self._connection.getresponse()
        said = response.read()
        if response.status != 202:
            raise RuntimeError(f"{path} gave {response.status}: {said!r}")

    def drain(self, path: str, span: range | None = None) -> int:
        """Throws the body away and returns its length."""
        response = self.get(path, span)
        return sum(iter(lambda: response.readinto(self._buffer), 0))


@contextmanager
def connect(url: str, token: str | None = None) -> Iterator[Client]:
    address = url.removeprefix("http://")
    with closing(HTTPConnection(address, timeout=PATIENCE_SECONDS)) as connection:
        yield Client(connection, token)
