"""Settings that operators know from other caches."""

import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from clients import digest, noise
from harness.nginx import Nginx
from harness.process import wait_until
from managed import run_managed, write_tree
from scripted import Answer, Request, fetch, run_scripted

PAGE = "http://localhost:5173"
FRESH = {"cache-control": "max-age=3600", "etag": '"1"'}
STALE = {"cache-control": "max-age=60", "age": "600", "etag": '"1"'}


def test_a_named_page_may_read_ranges(tmp_path: Path, nginx: Nginx) -> None:
    (nginx.files / "file").write_bytes(b"content")
    with run_managed(tmp_path / "proxy", "--origin", nginx.url, "--allow-origin", PAGE) as cache:
        asking = {"Access-Control-Request-Method": "GET", "Access-Control-Request-Headers": "range"}
        preflight = fetch(f"{cache.url}/file", {"Origin": PAGE} | asking, "OPTIONS")
        assert preflight.status in (200, 204)
        assert preflight.headers["access-control-allow-origin"] == PAGE
        assert "range" in preflight.headers["access-control-allow-headers"].lower()

        part = cache.get("/file", {"Origin": PAGE, "Range": "bytes=1-3"})
        assert (part.body, part.headers["access-control-allow-origin"]) == (b"ont", PAGE)
        exposed = part.headers["access-control-expose-headers"].lower()
        assert exposed == "*" or "content-range" in exposed
        # A page has to be able to tell a missing file from a refusal.
        assert cache.get("/absent", {"Origin": PAGE}).headers["access-control-allow-origin"] == PAGE

        for other in ("http://localhost:5174", f"{PAGE}0", "null"):
            assert (
                "access-control-allow-origin" not in cache.get("/file", {"Origin": other}).headers
            )
        # A browser's own cache must not give a page the answer that another got.
        assert "origin" in cache.get("/file").headers["vary"].lower()


def test_a_named_page_may_not_write(tmp_path: Path) -> None:
    with (
        run_scripted(lambda _: Answer(204)) as origin,
        run_managed(tmp_path, "--allow-host", "127.0.0.1", "--allow-origin", PAGE) as cache,
    ):
        page = {"Origin": PAGE, "Sec-Fetch-Site": "cross-site", "Sec-Fetch-Mode": "cors"}
        assert fetch(f"{cache.url}/{origin.url}/file", page, "POST", b"x").status >= 400
    assert origin.seen == []


def test_origin_rate_holds_back_a_download(tmp_path: Path, nginx: Nginx) -> None:
    content = noise(1_000_000)
    (nginx.files / "file").write_bytes(content)
    with run_managed(tmp_path / "proxy", "--origin", nginx.url, "--origin-rate", "1MB") as cache:
        began = time.monotonic()
        assert digest(cache.get("/file").body) == digest(content)
        # Only a lower bound, which a busy machine cannot break.
        assert time.monotonic() - began > 0.5


def test_a_client_hastens_the_prefetch_that_it_joins(tmp_path: Path, nginx: Nginx) -> None:
    def begun() -> str:
        return cache.run("ls")

    # The rival outlasts the film at an equal share, and not at a twentieth.
    film, rival = noise(1_000_000), noise(12_000_000)
    write_tree(nginx.files, {"film": film, "rival": rival})
    with (
        ThreadPoolExecutor() as pool,
        run_managed(tmp_path / "proxy", "--origin", nginx.url, "--origin-rate", "2MB") as cache,
    ):
        download = pool.submit(cache.get, "/rival")
        wait_until("the rival", lambda: "/rival" in begun())
        prefetch = pool.submit(cache.run, "prefetch", "/film")
        wait_until("the prefetch", lambda: "/film" in begun())
        assert cache.get("/film").body == film
        assert not download.done()
        assert (download.result().body, "fetched" in prefetch.result()) == (rival, True)


@pytest.mark.parametrize(("window", "status"), [(None, 503), ("1m", 503), ("1h", 200)])
def test_stale_if_error(tmp_path: Path, window: str | None, status: int) -> None:
    flags = ("--stale-if-error", window) if window else ()
    with (
        run_scripted(lambda _: Answer(200, b"content", STALE)) as origin,
        run_managed(tmp_path, "--origin", origin.url, *flags) as cache,
    ):
        assert cache.get("/file").body == b"content"
        origin.script = lambda _: Answer(503)
        assert cache.get("/file").status == status
        origin.script = lambda _: Answer(404)
        assert cache.get("/file").status == 404


@pytest.mark.parametrize(
    "header", ["Cache-Control: no-cache", "Cache-Control: max-age=0", "Pragma: no-cache"]
)
def test_ignore_no_cache_holds_for_its_own_namespace(tmp_path: Path, header: str) -> None:
    name, value = header.split(": ")
    with run_scripted(lambda _: Answer(200, b"content", FRESH | {"age": "5"})) as origin:
        (tmp_path / "config.yaml").write_text(
            "namespaces:\n"
            f"  - {{prefix: /deaf, origin: '{origin.url}/deaf', ignore_no_cache: true}}\n"
            f"  - {{prefix: /usual, origin: '{origin.url}/usual'}}\n"
        )
        with run_managed(tmp_path, "--config", str(tmp_path / "config.yaml")) as cache:
            for path in ("/deaf/file", "/usual/file") * 2:
                assert cache.get(path, {name: value}).body == b"content"
    assert [request.path for request in origin.seen] == ["/deaf/file", "/usual/file", "/usual/file"]


def test_pinning_again_revalidates_despite_ignore_no_cache(tmp_path: Path) -> None:
    playlist = b"#EXTM3U\n#EXTINF:1,\na.ts\n#EXT-X-ENDLIST\n"

    def site(request: Request) -> Answer:
        body = playlist if request.path.endswith(".m3u8") else edition.encode()
        return Answer(200, body, FRESH | {"etag": f'"{edition}"'})

    with (
        run_scripted(site) as origin,
        run_managed(tmp_path, "--origin", origin.url, "--ignore-no-cache") as cache,
    ):
        for edition in ("first", "second"):
            cache.pin_all("/list.m3u8")
            assert cache.get("/a.ts").body == edition.encode()


@pytest.mark.parametrize(("flags", "asked"), [((), 2), (("--not-found-max-age", "1h"), 1)])
def test_not_found_max_age(tmp_path: Path, flags: tuple[str, ...], asked: int) -> None:
    with (
        run_scripted(lambda _: Answer(404, b"absent")) as origin,
        run_managed(tmp_path, "--origin", origin.url, *flags) as cache,
    ):
        assert [cache.get("/file").status for _ in range(2)] == [404, 404]
        assert len(origin.seen) == asked

        origin.script = lambda request: Answer(201 if request.method == "PUT" else 200)
        assert fetch(f"{cache.url}/file", method="PUT", body=b"").status == 201
        assert cache.get("/file").status == 200
