"""Write-back to an S3 server that checks signatures, with curl."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from threading import Event
from urllib.parse import parse_qs, quote, urlsplit

import pytest

from clients import digest, noise
from harness.process import PATIENCE_SECONDS, wait_until
from s3 import S3, endpoints
from scripted import Answer, Request, fetch, run_scripted
from stress import MIB, Server
from writes import WRITE_BACK, curl, overlaid, patch, put, uploads, url

PART = 8 * MIB


@dataclass
class Link:
    """The way from the cache to a bucket. It notes each part, and can fail at the second."""

    server: Server
    s3: S3
    bucket: str
    url: str = ""
    broken: bool = False
    broke: Event = field(default_factory=Event)
    parts: list[str] = field(default_factory=list)
    fetched_bytes: int = 0
    before_a_part: Callable[[], object] = lambda: None

    def relay(self, request: Request) -> Answer:
        for number in parse_qs(urlsplit(request.target).query).get("partNumber", []):
            if self.broken and number == "2":
                self.broke.set()
                return Answer(503)
            self.before_a_part()
            how = "copied" if "x-amz-copy-source" in request.headers else "sent"
            self.parts.append(f"{how} {number}")
        answer = fetch(self.s3.url + request.target, request.headers, request.method, request.body)
        self.fetched_bytes += len(answer.body) if request.method == "GET" else 0
        return answer

    def cache(self) -> AbstractContextManager[None]:
        self.server.origin = f"s3://{self.bucket}"
        env = [f"{name}={value}" for name, value in (self.s3.env | endpoints(self.url)).items()]
        return self.server.running(*WRITE_BACK, "--s3-endpoint", self.url, through=["env", *env])

    def interrupt(self, content: bytes) -> None:
        """Kills the cache with one part of `content` at the server."""
        self.broken = True
        with self.cache():
            assert put(url(self.server, "key"), content) == 202
            assert self.broke.wait(PATIENCE_SECONDS)
        self.broken = False
        assert self.unfinished() == 1

    def unfinished(self) -> int:
        return len(self.s3.client.list_multipart_uploads(Bucket=self.bucket).get("Uploads", []))

    def stored(self, key: str) -> bytes:
        return self.s3.client.get_object(Bucket=self.bucket, Key=key)["Body"].read()


@pytest.fixture
def link(server: Server, s3: S3, bucket: str) -> Iterator[Link]:
    link = Link(server, s3, bucket)
    with run_scripted(link.relay) as relay:
        link.url = relay.url
        yield link


def test_a_small_put_and_a_delete(link: Link, server: Server, s3: S3, bucket: str) -> None:
    with link.cache():
        for content in (b"first", noise(70_000)):
            headers = ("-H", "Content-Type: text/x-test", "-H", "x-amz-meta-colour: red")
            assert put(url(server, "key"), content, *headers) == 202
            uploads(server, "wait")
            assert link.stored("key") == content
        head = s3.client.head_object(Bucket=bucket, Key="key")
        assert (head["ContentType"], head["Metadata"]) == ("text/x-test", {"colour": "red"})
        assert curl("-X", "DELETE", url(server, "key")) == 202
        uploads(server, "wait")
    assert s3.client.list_objects_v2(Bucket=bucket)["KeyCount"] == 0


def test_parts_resume_after_a_crash(link: Link, server: Server) -> None:
    content = noise(PART + 1000)
    link.interrupt(content)
    with link.cache():
        uploads(server, "wait")
    assert link.parts == ["sent 1", "sent 2"]
    assert digest(link.stored("key")) == digest(content)
    assert link.unfinished() == 0


@pytest.mark.parametrize("how", ["superseded", "discarded"])
def test_abandoned_parts_are_aborted(link: Link, server: Server, how: str) -> None:
    link.interrupt(noise(PART + 1000))
    link.broken = True
    with link.cache():
        if how == "superseded":
            assert put(url(server, "key"), b"newer") == 202
            uploads(server, "wait")
            assert link.stored("key") == b"newer"
        else:
            uploads(server, "discard", "/key")
        wait_until("the abort", lambda: link.unfinished() == 0)


def test_clean_parts_are_copied_on_the_server(
    link: Link, server: Server, s3: S3, bucket: str
) -> None:
    key, content, piece = "a folder/größe", noise(2 * PART + 1000), noise(5000)
    s3.client.put_object(Bucket=bucket, Key=key, Body=content)
    with link.cache():
        assert patch(url(server, quote(key)), 2 * PART + 10, piece) == 202
        uploads(server, "wait")
    assert link.parts == ["copied 1", "copied 2", "sent 3"]
    assert link.fetched_bytes < PART
    assert digest(link.stored(key)) == digest(overlaid(content, 2 * PART + 10, piece))


def test_an_overwrite_does_not_resume_with_parts_of_an_older_version(
    link: Link, server: Server, s3: S3, bucket: str
) -> None:
    old, new = noise(PART + 1000), noise(PART + 1000)[::-1]
    s3.client.put_object(Bucket=bucket, Key="key", Body=old)
    link.broken = True
    with link.cache():
        assert patch(url(server, "key"), PART, b"mine") == 202
        assert link.broke.wait(PATIENCE_SECONDS)
        uploads(server, "overwrite", "/key")
    s3.client.put_object(Bucket=bucket, Key="key", Body=new)
    link.broken = False
    with link.cache():
        uploads(server, "wait")
    assert digest(link.stored("key")) == digest(overlaid(new, PART, b"mine"))


def test_parts_are_aborted_when_their_source_is_deleted(
    link: Link, server: Server, s3: S3, bucket: str
) -> None:
    s3.client.put_object(Bucket=bucket, Key="key", Body=noise(PART + 1000))
    link.before_a_part = lambda: s3.client.delete_object(Bucket=bucket, Key="key")
    with link.cache():
        assert patch(url(server, "key"), PART, b"mine") == 202
        wait_until("a conflict", lambda: "deleted at the origin" in uploads(server, "list"))
        wait_until("the abort", lambda: link.unfinished() == 0)
