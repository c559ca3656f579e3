"""rangecache as a Pelican cache, with a stand-in federation behind it."""

import os
import socket
import ssl
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, suppress
from http.client import HTTPConnection, HTTPResponse, IncompleteRead
from pathlib import Path
from typing import Any
from urllib.parse import quote
from xml.etree import ElementTree

import aiohttp
import pytest
from cryptography.hazmat.primitives.asymmetric import ec
from pelicanfs.core import PelicanFileSystem

from clients import digest, noise, run
from federation import Federation, document, md5, run_federation
from harness.nginx import Nginx
from harness.process import PATIENCE_SECONDS, wait_until
from harness.proxy import Proxy, run_proxy
from scripted import Answer

CONTENT = noise(300_000)
PUBLIC, PROTECTED, INNER = "/public/a.bin", "/protected/data/a.bin", "/public/inner/a.bin"
PRESTAGE, EVICT = "/pelican/api/v1.0/prestage?path=", "/pelican/api/v1.0/evict?path="


@pytest.fixture
def federation(tmp_path: Path) -> Iterator[Federation]:
    with run_federation(tmp_path) as federation:
        federation.objects = dict.fromkeys([PUBLIC, PROTECTED, INNER], CONTENT)
        yield federation


def start(federation: Federation, *flags: str, path: str = "") -> AbstractContextManager[Proxy]:
    origin = ("--origin", federation.url + path, "--ca-file", str(federation.ca_file))
    return run_proxy(federation.ca_file.parent / "proxy", *origin, *flags)


@pytest.fixture
def cache(federation: Federation) -> Iterator[Proxy]:
    with start(federation) as proxy:
        yield proxy


def begin(
    proxy: Proxy, target: str, method: str = "GET", body: bytes | None = None, **headers: str
) -> HTTPResponse:
    """`token` stands for Authorization, and underscores for hyphens."""
    if token := headers.pop("token", None):
        headers["Authorization"] = f"Bearer {token}"
    connection = HTTPConnection(proxy.url.removeprefix("http://"), timeout=PATIENCE_SECONDS)
    named = {name.replace("_", "-"): value for name, value in headers.items()}
    connection.request(method, target, body, named | {"Connection": "close"})
    return connection.getresponse()


def ask(
    proxy: Proxy, target: str, method: str = "GET", body: bytes | None = None, **headers: str
) -> tuple[int, bytes]:
    with begin(proxy, target, method, body, **headers) as response:
        return response.status, response.read()


def reads(proxy: Proxy, target: str, **headers: str) -> bool:
    """Whether the whole of CONTENT arrives."""
    with suppress(IncompleteRead, ConnectionError):
        return ask(proxy, target, "GET", None, **headers) == (200, CONTENT)
    return False


def is_cached(proxy: Proxy, target: str, token: str = "") -> bool:
    return reads(proxy, target, token=token, X_Pelican_NoDownload="true")


def trailer(proxy: Proxy, target: str, *lines: str) -> str:
    """Read from the socket, since http.client drops trailers."""
    host, port = proxy.url.removeprefix("http://").split(":")
    asking = ("TE: trailers", "X-Transfer-Status: true", "Connection: close")
    request = "\r\n".join([f"GET {target} HTTP/1.1", f"Host: {host}", *asking, *lines, "\r\n"])
    with socket.create_connection((host, int(port)), PATIENCE_SECONDS) as connection:
        connection.sendall(request.encode())
        with connection.makefile("rb") as stream:
            head, _, rest = stream.read().partition(b"\r\n\r\n")
    if not head.startswith(b"HTTP/1.1 2"):
        return f"refused with {head.split()[1].decode()}"
    name, _, value = rest.rpartition(b"\r\n0\r\n")[2].partition(b": ")
    assert name.lower() == b"x-transfer-status"
    return value.decode().strip()


def sizes(answer: tuple[int, bytes]) -> dict[str | None, str | None]:
    assert answer[0] == 207
    return {
        entry.findtext("{DAV:}href"): entry.findtext(".//{DAV:}getcontentlength")
        for entry in ElementTree.fromstring(answer[1])
    }


@pytest.mark.parametrize("path", [PUBLIC, PROTECTED])
def test_pelicanfs_reads_through_the_cache(
    federation: Federation, cache: Proxy, tmp_path: Path, path: str
) -> None:
    async def get_client(**options: Any) -> aiohttp.ClientSession:
        tls = ssl.create_default_context(cafile=federation.ca_file)
        return aiohttp.ClientSession(connector=aiohttp.TCPConnector(ssl=tls), **options)

    token = federation.token("storage.read:/data")
    client = PelicanFileSystem(
        federation.url,
        preferred_caches=[cache.url],
        get_client=get_client,
        headers={"Authorization": f"Bearer {token}"} if path == PROTECTED else {},
        skip_instance_cache=True,
    )
    assert digest(client.cat(path)) == digest(CONTENT)
    assert client.cat_file(path, 1000, 1100) == CONTENT[1000:1100]
    with client.open(path, "rb") as file:
        file.seek(200_000)
        assert file.read(100) == CONTENT[200_000:200_100]
    client.get_file(path, str(tmp_path / "copy"))
    assert digest(tmp_path / "copy") == digest(CONTENT)
    assert client.info(path)["size"] == len(CONTENT)
    assert client.exists(path)
    assert not client.exists(f"{path}.missing")
    assert len(federation.first.seen("GET")) == 1
    assert all("via" in request.headers for request in federation.first.requests)


@pytest.mark.parametrize("status", [None, 307, 404, 503])
def test_the_next_link_is_tried(federation: Federation, cache: Proxy, status: int | None) -> None:
    federation.first.hangs_up = status is None
    federation.first.fault = Answer(status or 500, headers={"location": federation.first.url})
    assert reads(cache, PUBLIC)
    query = b'<propfind xmlns="DAV:"><allprop/></propfind>'
    assert PUBLIC in sizes(ask(cache, "/public", "PROPFIND", query, Depth="1"))
    assert [request.body for request in federation.second.seen("PROPFIND")] == [query]


@pytest.mark.parametrize("down", ["first", "second"])
def test_a_missing_object_is_404_with_a_server_down(
    federation: Federation, cache: Proxy, down: str
) -> None:
    getattr(federation, down).hangs_up = True
    assert ask(cache, "/public/missing")[0] == 404


def test_a_write_goes_to_one_server_and_drops_the_copy(
    federation: Federation, cache: Proxy
) -> None:
    token = federation.token("storage.modify:/")
    assert reads(cache, PUBLIC)
    assert ask(cache, PUBLIC, "PUT", b"new")[0] == 401
    assert ask(cache, PUBLIC, "PUT", b"new", token=token)[0] == 201
    assert ask(cache, PUBLIC) == (200, b"new")
    federation.first.fault = Answer(503)
    assert ask(cache, PUBLIC, "PUT", b"newer", token=token)[0] == 503
    assert not federation.second.requests


@pytest.mark.parametrize("fault", [Answer(503), document([])], ids=["down", "empty"])
def test_the_namespaces_outlast_the_director(federation: Federation, fault: Answer) -> None:
    token = federation.token("storage.read:/")

    def check(cache: Proxy) -> None:
        assert reads(cache, PUBLIC)
        assert reads(cache, PROTECTED, token=token)
        assert ask(cache, PROTECTED)[0] == 401
        assert ask(cache, "/elsewhere/a.bin")[0] == 404

    with start(federation) as cache:
        check(cache)
        federation.director.fault = fault
        check(cache)
    for _ in range(2):
        federation.director.requests.clear()
        with start(federation) as cache:
            wait_until("a refresh", lambda: bool(federation.director.requests))
            assert ask(cache, "/public/uncached")[0] in (502, 503)
            check(cache)


def test_tokens_go_upstream_only_where_needed(federation: Federation, cache: Proxy) -> None:
    token = federation.token("storage.read:/data")
    assert reads(cache, PUBLIC, token=token)
    assert reads(cache, f"{PROTECTED}?authz={token}")
    assert reads(cache, PROTECTED, token=federation.token("read:/", sub="another"))
    assert len(federation.first.seen("GET")) == 2
    sent = {(seen.path, seen.headers.get("authorization")) for seen in federation.first.requests}
    assert sent == {(PUBLIC, None), (PROTECTED, f"Bearer {token}")}
    assert not any(request.query for request in federation.first.requests)


def test_hits_are_refused_like_misses(federation: Federation, cache: Proxy) -> None:
    mint = federation.token
    assert reads(cache, PROTECTED, token=mint("storage.read:/"))
    refusals = {
        "": 401,
        "not-a-jwt": 401,
        mint("storage.read:/", exp=1): 401,
        mint("storage.read:/", iss=federation.second.url): 401,
        mint("storage.read:/", ec.generate_private_key(ec.SECP256R1())): 401,
        mint("storage.read:/dat"): 403,
        mint("storage.read:/protected"): 403,
        mint("storage.modify:/other"): 403,
    }
    writer = mint("storage.modify:/")
    assert [ask(cache, PROTECTED, how, token=writer)[0] for how in ("HEAD", "GET")] == [200, 403]
    data = f"/api/v1.0/cache/data/{federation.discovery.authority}"
    routes = [("GET", ""), ("HEAD", ""), ("PROPFIND", ""), ("GET", data), ("GET", PRESTAGE)]
    federation.first.requests.clear()
    for token, status in refusals.items():
        for method, route in routes:
            for path in (PROTECTED, f"{PROTECTED}.missing"):
                assert ask(cache, route + path, method, token=token, Depth="0")[0] == status
    assert not federation.first.requests
    assert not federation.second.requests


def test_a_protected_namespace_inside_a_public_one(federation: Federation) -> None:
    with start(federation, path="/public") as cache:
        assert reads(cache, "/a.bin")
        assert reads(cache, "/inner/a.bin", token=federation.token("storage.read:/"))
        assert ask(cache, "/inner/a.bin")[0] == 401
        assert ask(cache, "/inner/a.bin", Destination="/a.bin")[0] == 401
        for path in ("/%69nner/a.bin", "/./inner/a.bin", "/inner%2Fa.bin", "/x/../inner/a.bin"):
            assert ask(cache, path)[0] in (400, 401, 404)


def test_the_federation_token_is_read_at_each_use(federation: Federation, tmp_path: Path) -> None:
    file = tmp_path / "federation-token"
    file.write_text("at start\n")
    with start(federation, "--federation-token-file", str(file)) as cache:
        for token in ("one", "two+&="):
            file.write_text(f"{token}\n")
            path = f"/public/{len(token)}"
            federation.objects[path] = CONTENT
            assert reads(cache, path)
            assert federation.first.seen("GET")[-1].query == {"access_token": [token]}
            assert federation.director.requests[-1].path == f"/api/v1.0/director/origin{path}"
    assert not any(request.query for request in federation.director.requests)


def test_the_status_trailer_is_sent_on_request(cache: Proxy) -> None:
    assert [trailer(cache, PUBLIC) for _ in range(2)] == ["200: OK"] * 2
    assert trailer(cache, PUBLIC, "Range: bytes=5-9") == "200: OK"
    with begin(cache, PUBLIC) as plain:
        assert plain.headers["Content-Length"] == str(len(CONTENT))
        assert "Trailer" not in plain.headers


@pytest.mark.parametrize("head_first", [False, True])
def test_a_failed_transfer_is_not_kept(
    federation: Federation, cache: Proxy, head_first: bool
) -> None:
    federation.transfer_status = "500: the disk failed"
    if head_first:
        assert ask(cache, PUBLIC, "HEAD")[0] == 200
    assert trailer(cache, PUBLIC).startswith(("500: ", "refused with 502"))
    assert not reads(cache, PUBLIC)
    assert not is_cached(cache, PUBLIC)
    federation.transfer_status = "200: OK"
    assert reads(cache, PUBLIC)


@pytest.mark.parametrize("head_first", [False, True])
def test_a_wrong_checksum_fails_the_transfer(
    federation: Federation, cache: Proxy, head_first: bool
) -> None:
    federation.digests[PUBLIC] = md5(b"something else")
    if head_first:
        assert ask(cache, PUBLIC, "HEAD")[0] == 200
    assert trailer(cache, PUBLIC).startswith(("500: ", "refused with 502"))
    assert not reads(cache, PUBLIC)
    assert not is_cached(cache, PUBLIC)
    federation.digests.clear()
    assert reads(cache, PUBLIC)


def test_want_digest(federation: Federation, cache: Proxy) -> None:
    def stated(algorithm: str) -> str:
        with begin(cache, PUBLIC, "HEAD", Want_Digest=algorithm) as response:
            return response.headers["Digest"]

    assert stated("md5") == md5(CONTENT)
    assert reads(cache, PUBLIC)
    federation.first.requests.clear()
    assert stated("md5") == md5(CONTENT)
    assert stated("crc32") == f"crc32={zlib.crc32(CONTENT):08x}"
    assert not federation.first.requests


def test_no_download(federation: Federation, cache: Proxy) -> None:
    assert ask(cache, PUBLIC, X_Pelican_NoDownload="true")[0] == 504
    assert not federation.first.requests
    assert reads(cache, PUBLIC, X_Pelican_NoDownload="false")
    assert is_cached(cache, PUBLIC)


def test_timeout(federation: Federation, cache: Proxy) -> None:
    federation.first.gate.clear()
    for duration in ("50ms", "0.05s", "0h0m0.05s", "49.5ms"):
        status, problem = ask(cache, PUBLIC, X_Pelican_Timeout=duration)
        assert (status, b"X-Pelican-Timeout" in problem) == (504, True)
    federation.first.gate.set()
    assert reads(cache, PUBLIC, X_Pelican_Timeout="1m30s")
    assert reads(cache, PUBLIC, X_Pelican_Timeout="soon")


def test_the_job_id_is_forwarded(federation: Federation, cache: Proxy) -> None:
    assert reads(cache, PUBLIC, X_Pelican_JobId="job-1")
    seen = [federation.director.requests[-1], *federation.first.requests]
    assert [request.headers["x-pelican-jobid"] for request in seen] == ["job-1"] * 3


def test_the_data_path_names_the_same_object(federation: Federation, cache: Proxy) -> None:
    host = federation.discovery.authority
    assert reads(cache, f"/api/v1.0/cache/data/{host}{PUBLIC}")
    assert is_cached(cache, f"/api/v1.0/cache/data/{quote(host)}{PUBLIC}")
    assert is_cached(cache, PUBLIC)
    assert ask(cache, f"/api/v1.0/cache/data/{federation.second.authority}{PUBLIC}")[0] == 404
    assert not federation.second.requests


def test_propfind(federation: Federation, cache: Proxy) -> None:
    federation.objects["/public/b c"] = b"123"
    one = {PUBLIC: str(len(CONTENT))}
    assert sizes(ask(cache, PUBLIC, "PROPFIND", Depth="0")) == one
    assert reads(cache, PUBLIC)
    assert sizes(ask(cache, PUBLIC, "PROPFIND", Depth="0")) == one
    assert sizes(ask(cache, "/public/", "PROPFIND", Depth="1")) == one | {"/public/b%20c": "3"}
    assert [seen.headers["depth"] for seen in federation.first.seen("PROPFIND")] == ["0", "1"]
    assert ask(cache, "/public/", "PROPFIND", b" " * 70_000, Depth="1")[0] == 413


def test_prestage(federation: Federation, cache: Proxy) -> None:
    token, odd = federation.token("storage.read:/"), "/protected/a b#?%é"
    federation.objects[odd] = CONTENT
    for path in (PUBLIC, PROTECTED, odd):
        status, lines = ask(cache, PRESTAGE + quote(path), token=token)
        assert (status, lines.splitlines()[-1]) == (200, b"success: ok")
        assert is_cached(cache, quote(path), token)
    lines = ask(cache, f"{PRESTAGE}/public/missing")[1]
    assert lines.splitlines()[-1].startswith(b"failure: 404(Not Found): ")
    assert ask(cache, f"{PRESTAGE}relative")[0] == 400


def test_prestage_has_a_queue_for_each_caller(federation: Federation) -> None:
    one, other = (federation.token("storage.read:/", sub=name) for name in ("one", "other"))
    federation.first.gate.clear()
    with start(federation, "--prefetch-queue", "1") as cache:
        waiting = []
        for path, token in ((PROTECTED, one), (PROTECTED, other), (PUBLIC, "")):
            waiting.append(begin(cache, PRESTAGE + path, token=token))
            assert waiting[-1].readline().startswith(b"status: ")
            with begin(cache, PRESTAGE + path, token=token) as refused:
                assert refused.status == 429
        federation.first.gate.set()
        for response in waiting:
            with closing(response):
                assert response.read().endswith(b"success: ok\n")


def test_evict(federation: Federation, cache: Proxy) -> None:
    reader, owner = federation.token("storage.read:/"), federation.token("storage.modify:/")
    sibling = "/protected/database/a.bin"
    federation.objects[sibling] = CONTENT
    assert all(reads(cache, path, token=reader) for path in (PROTECTED, sibling))
    now = f"{EVICT}/protected/data&immediate=true"
    assert ask(cache, now)[0] == 401
    assert ask(cache, now, token=reader)[0] == 403
    # Another namespace lies below this one.
    assert ask(cache, f"{EVICT}/public", token=owner)[0] == 403
    assert ask(cache, f"{EVICT}/protected/data", "POST", token=owner) == (
        200,
        b"marked 1 objects\n",
    )
    assert is_cached(cache, PROTECTED, reader)
    assert ask(cache, now, "DELETE", token=owner) == (200, b"evicted 1 objects\n")
    assert not is_cached(cache, PROTECTED, reader)
    assert is_cached(cache, sibling, reader)


def test_none_of_it_exists_without_a_federation(nginx: Nginx, proxy: Proxy) -> None:
    for route in (PRESTAGE, EVICT, "/api/v1.0/cache/data/127.0.0.1"):
        file = nginx.files / f"{route}/a".partition("?")[0].lstrip("/")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(CONTENT)
        assert reads(proxy, f"{route}/a", X_Pelican_NoDownload="true")


@pytest.mark.parametrize("origin", ["osdf:///ns/data", "osdf://ns/data"])
def test_osdf_is_a_spelling_of_one_federation(tmp_path: Path, origin: str) -> None:
    # Only the configuration is checked: a running proxy would dial the real federation.
    file = tmp_path / "rangecache.yaml"
    file.write_text(f"origin: {origin}\n")
    shown = run(os.environ["RANGECACHE_BIN"], "config", "check", file, env={"HOME": str(tmp_path)})
    assert "pelican://osg-htc.org/ns/data" in shown
