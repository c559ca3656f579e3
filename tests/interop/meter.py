"""A relay in front of an S3 server that counts the bytes of objects that it sends."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from scripted import Answer, Request, fetch, run_scripted


@dataclass
class Meter:
    server: str
    url: str = ""
    object_bytes: int = 0

    def relay(self, request: Request) -> Answer:
        headers = {name: value for name, value in request.headers.items() if name != "expect"}
        answer = fetch(self.server + request.target, headers, request.method, request.body or None)
        if request.method == "GET" and answer.status < 300 and "etag" in answer.headers:
            self.object_bytes += len(answer.body)
        hop_by_hop = ("connection", "transfer-encoding")
        kept = {name: value for name, value in answer.headers.items() if name not in hop_by_hop}
        return replace(answer, headers=kept)


@contextmanager
def metered(server: str) -> Iterator[Meter]:
    meter = Meter(server)
    with run_scripted(meter.relay, keep_alive=True) as front:
        meter.url = front.url
        yield meter
