"""Directories and prefixes that are pinned whole, and read with the origin gone."""

import os
import shutil
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.parse import quote

import pytest

from clients import PROGRAMS, noise, run, tool
from harness.nginx import Nginx, run_nginx
from harness.process import Process, claimed_port
from managed import UNREACHABLE, Managed, read_tree, run_managed, write_tree
from s3 import REGION, S3, endpoints
from scripted import Answer, Request, fetch, run_scripted

NAMES = ["a.txt", "b c.bin", "é+&.txt", "100%.bin", "sub/d.txt", "sub/deep/e.bin"]
FILES = {name: noise(20_000 + number) for number, name in enumerate(NAMES)} | {"empty": b""}
# Only a pin may be served stale against this.
INDEXED = 'autoindex on; add_header Cache-Control "max-age=0, must-revalidate";'
HTML = {"content-type": "text/html"}


@pytest.fixture
def nginx(tmp_path: Path) -> Iterator[Nginx]:
    with run_nginx(tmp_path / "nginx", INDEXED) as server:
        write_tree(server.files / "set", FILES)
        write_tree(server.files, {"outside": b"outside", "set2/beside": b"beside"})
        yield server


@pytest.fixture
def cache(tmp_path: Path, nginx: Nginx) -> Iterator[Managed]:
    with run_managed(tmp_path / "proxy", "--origin", nginx.url) as running:
        yield running


def served(cache: Managed, root: str = "/set/") -> set[str]:
    """Those of FILES that come back right. None of the others may be called absent."""
    answers = {name: cache.get(root + name) for name in FILES}
    for name, answer in answers.items():
        is_right = (answer.status, answer.body) == (200, FILES[name])
        assert is_right or answer.status in UNREACHABLE, (name, answer.status)
    return {name for name, answer in answers.items() if answer.status == 200}


def test_a_write_brings_a_collection_up_to_date(tmp_path: Path) -> None:
    write_tree(tmp_path / "dav/set", {"old": b"1", "gone": b"2"})
    with ExitStack() as online:
        origin = online.enter_context(rclone_dav(tmp_path / "dav"))
        with run_managed(tmp_path / "proxy", "--origin", origin) as cache:
            cache.pin_all("/set/")
            for name in ("old", "new"):
                run("curl", "-fsS", "-X", "PUT", "--data", "written", f"{cache.url}/set/{name}")
            run("curl", "-fsS", "-X", "DELETE", f"{cache.url}/set/gone")
            cache.proxy.process.wait_until(
                "the walk", lambda: [pin["available"] for pin in cache.pins()] == [True]
            )
            cache.run("purge", "--to", "0")
            online.close()
            assert [cache.get(f"/set/{name}").body for name in ("old", "new")] == [b"written"] * 2
            assert cache.get("/set/gone").status == 404
            assert "part of the pin /set/" in cache.refusal("unpin", "/set/new")


@contextmanager
def rclone_dav(root: Path) -> Iterator[str]:
    def is_listening() -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with claimed_port() as port:
        flags = ("--addr", f"127.0.0.1:{port}", "--baseurl", "/files", "--config", "")
        log = root.with_suffix(".log")
        dav = Process(["rclone", "serve", "webdav", root, *flags], log, log=log)
        try:
            dav.wait_until("rclone to listen", is_listening)
            yield f"http://127.0.0.1:{port}/files"
        finally:
            dav.kill_and_wait()


@pytest.mark.parametrize("root", ["/set/", "/set"])
def test_an_html_directory_is_read_offline(cache: Managed, nginx: Nginx, root: str) -> None:
    cache.pin_all(root)
    nginx.stop()
    assert served(cache) == set(FILES)
    assert b'href="d.txt"' in cache.get("/set/sub/").body
    assert cache.get("/set/sub").headers["location"].endswith("/set/sub/")
    for lacking in ("/set/absent", "/set/sub/absent", "/set/absent/a.txt"):
        assert cache.get(lacking).status == 404
    for unknown in ("/outside", "/set2/beside", "/"):
        assert cache.get(unknown).status in UNREACHABLE


def test_a_directory_in_url_mode(tmp_path: Path, nginx: Nginx) -> None:
    with run_managed(tmp_path / "proxy", "--allow-host", "127.0.0.1") as cache:
        cache.pin_all(f"{nginx.url}/set/")
        nginx.stop()
        assert served(cache, f"/{nginx.url}/set/") == set(FILES)
        assert cache.get(f"/{nginx.url}/set/absent").status == 404


def test_a_collection_is_one_pin(cache: Managed, nginx: Nginx) -> None:
    cache.pin_all("/set/")
    [pin] = cache.pins()
    assert (pin["object"], pin["available"]) == ("/set/", True)
    assert pin["objects"] >= len(FILES)
    assert cache.run("ls", "--pinned").count("/set/") == 1
    assert "pinned" in cache.refusal("evict", "/set/a.txt")

    cache.run("unpin", "--recursive", "/set/")
    cache.run("purge", "--to", "0")
    nginx.stop()
    assert (cache.pins(), served(cache)) == ([], set())
    assert cache.get("/set/absent").status in UNREACHABLE


def test_what_two_pins_share_stays_until_both_are_gone(cache: Managed, nginx: Nginx) -> None:
    cache.pin_all("/set/")
    cache.pin_all("/set/sub/")
    cache.run("pin", "/set/a.txt")
    cache.run("unpin", "/set/")
    cache.run("purge", "--to", "0")
    nginx.stop()
    assert served(cache) == {"a.txt", "sub/d.txt", "sub/deep/e.bin"}


@pytest.mark.parametrize(
    ("flags", "kept"),
    [
        ("--include *.txt", {"a.txt", "é+&.txt", "sub/d.txt"}),
        ("--exclude sub --exclude *.bin", {"a.txt", "é+&.txt", "empty"}),
        ("--include sub/* --include empty --exclude *.bin", {"sub/d.txt", "empty"}),
    ],
)
def test_patterns_choose_files(cache: Managed, nginx: Nginx, flags: str, kept: set[str]) -> None:
    cache.pin_all(*flags.split(), "/set/")
    nginx.stop()
    assert served(cache) == kept
    assert cache.get("/set/absent").status == 404


@pytest.mark.parametrize("command", ["prefetch", "pin"])
def test_a_dry_run_counts_and_keeps_no_file(cache: Managed, nginx: Nginx, command: str) -> None:
    job = cache.job(command, "--recursive", "--dry-run", "/set/")
    assert job["total_objects"] == len(FILES)
    assert job["total_bytes"] == sum(map(len, FILES.values()))
    assert nginx.body_bytes_sent() < len(FILES["a.txt"])
    assert cache.pins() == []


def test_a_prefetch_fetches_all_and_pins_nothing(cache: Managed, nginx: Nginx) -> None:
    assert cache.job("prefetch", "--recursive", "/set/")["total_objects"] == len(FILES)
    fetched = nginx.body_bytes_sent()
    # Spelled as nginx's pages spell them.
    for name, content in FILES.items():
        assert fetch(f"{cache.url}/set/{quote(name)}").body == content
    assert (nginx.body_bytes_sent(), cache.pins()) == (fetched, [])


def test_pinning_again_brings_it_up_to_date(cache: Managed, nginx: Nginx) -> None:
    cache.pin_all("/set/")
    write_tree(nginx.files / "set", {"a.txt": b"changed", "new/file": b"new"})
    (nginx.files / "set/sub/d.txt").unlink()
    before = nginx.body_bytes_sent()
    cache.pin_all("/set/")
    assert nginx.body_bytes_sent() - before < len(FILES["a.txt"])

    nginx.stop()
    assert len(cache.pins()) == 1
    assert cache.get("/set/a.txt").body == b"changed"
    assert cache.get("/set/new/file").body == b"new"
    assert cache.get("/set/b c.bin").body == FILES["b c.bin"]
    assert cache.get("/set/sub/d.txt").status == 404


def test_a_failed_update_leaves_it_whole(cache: Managed, nginx: Nginx) -> None:
    cache.pin_all("/set/")
    nginx.stop()
    cache.refusal("pin", "--recursive", "/set/")
    cache.run("purge", "--to", "0")
    assert served(cache) == set(FILES)


@pytest.mark.parametrize("mishap", ["restart", "kill", "lost index"])
def test_a_collection_outlasts(tmp_path: Path, nginx: Nginx, mishap: str) -> None:
    with run_managed(tmp_path, "--origin", nginx.url) as cache:
        cache.pin_all("/set/")
        if mishap == "kill":
            cache.proxy.process.kill_and_wait()
    nginx.stop()
    if mishap == "lost index":
        shutil.rmtree(tmp_path / "cache/index")
    with run_managed(tmp_path, "--origin", nginx.url) as cache:
        cache.run("purge", "--to", "0")
        assert served(cache) == set(FILES)
        assert cache.get("/set/").status == 200
        assert cache.get("/set/absent").status == 404
        assert [(pin["object"], pin["available"]) for pin in cache.pins()] == [("/set/", True)]


def test_without_the_flag_it_says_what_is_left_out(cache: Managed) -> None:
    assert "--recursive" in cache.job("pin", "/set/")["note"]
    assert "--recursive" in cache.run("pin", "/set/sub/")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_page_as_people_save_it_is_walked_inside_its_root(tmp_path: Path, encoding: str) -> None:
    page = """<!DOCTYPE html>
        <A HREF=plain>x</A> <a href='a b'>x</a> <a href=" r&amp;d#top ">x</a>
        <a
          class="file" href="caf&eacute;">x</a> <a href="./naïve">x</a> <a href="/d/rooted">x</a>
        <!-- <a href="comment">x</a> --> <script>"<a href='script'>"</script>
        <a href="../">x</a> <a href="%2e%2e/up">x</a> <a href="..%2Fup">x</a> <a href="/d2/x">x</a>
        <a href="?C=N;O=D">x</a> <a href="./">x</a> <a href="mailto:someone">x</a>
    """.replace("\n", "\r\n")

    def site(request: Request) -> Answer:
        if request.method != "GET":
            return Answer(405)
        body = page.encode(encoding) if request.path == "/d/" else b"file"
        return Answer(200, body, HTML | {"etag": '"1"'})

    with run_scripted(site) as origin, run_managed(tmp_path, "--origin", origin.url) as cache:
        cache.run("prefetch", "--recursive", "/d/")
    names = ("", "plain", "a b", "r&d", "café", "naïve", "rooted")
    asked = {request.path for request in origin.seen}
    assert asked == {f"/d/{name}" for name in names}


def test_what_a_page_hides_is_never_called_absent(cache: Managed, nginx: Nginx) -> None:
    store = {".zgroup": b"{}", "a/.zarray": b"{ }", "a/0": b"chunk"}
    write_tree(nginx.files / "s.zarr", store | {".other": b"hidden"})
    cache.pin_all("/s.zarr/")
    nginx.stop()
    assert {name: cache.get(f"/s.zarr/{name}").body for name in store} == store
    assert cache.get("/s.zarr/a/1").status == 404
    assert cache.get("/s.zarr/.other").status in UNREACHABLE


def test_a_loop_of_folders_ends_at_a_limit(cache: Managed, nginx: Nginx) -> None:
    (nginx.files / "set/loop").symlink_to(".")
    assert "deep" in cache.refusal("pin", "--recursive", "/set/")
    assert cache.pins() == []


def test_a_redirect_does_not_lead_a_walk_past_the_address_guard(tmp_path: Path) -> None:
    def site(request: Request) -> Answer:
        if request.path == "/d/":
            return Answer(200, b'<a href="moved">x</a>', HTML)
        return Answer(302, headers={"location": f"{private.url}/file"})

    with run_scripted(lambda _: Answer(200)) as private, run_scripted(site) as origin:
        with run_managed(tmp_path, "--allow-host", origin.url.removeprefix("http://")) as cache:
            cache.refusal("pin", "--recursive", f"{origin.url}/d/")
        assert private.seen == []


def test_rclone_lists_and_copies_a_webdav_tree_offline(tmp_path: Path) -> None:
    def rclone(*arguments: str | Path) -> str:
        once = ("--retries", "1", "--low-level-retries", "1")
        return run("rclone", "--config", "", "--webdav-url", url, *once, *arguments)

    def listing() -> list[str]:
        return sorted(rclone("lsf", "-R", "--format", "pst", ":webdav:set").splitlines())

    write_tree(tmp_path / "dav/set", FILES)
    (tmp_path / "dav/set/hollow").mkdir()
    os.utime(tmp_path / "dav/set/hollow", (1e9, 1e9))
    with ExitStack() as online:
        origin = online.enter_context(rclone_dav(tmp_path / "dav"))
        with run_managed(tmp_path / "proxy", "--origin", f"/dav={origin}") as cache:
            url = f"{cache.url}/dav"
            expected = listing()
            cache.pin_all("/dav/set")
            online.close()
            assert listing() == expected
            rclone("copy", ":webdav:set", tmp_path / "copy")
            assert read_tree(tmp_path / "copy") == FILES
            assert rclone("cat", ":webdav:set/empty") == ""
            assert cache.get("/dav/set/absent").status == 404


@contextmanager
def s3_cache(home: Path, s3: S3, *flags: str) -> Iterator[tuple[Managed, dict[str, str]]]:
    """With the variables that lead a client to its S3 listener."""
    listener = ("--origin", "s3://", "--s3-listen", "127.0.0.1:0", "--s3-access-keys", "id:secret")
    keys = {"AWS_ACCESS_KEY_ID": "id", "AWS_SECRET_ACCESS_KEY": "secret"}
    with run_managed(home, *listener, *flags, env=s3.env) as cache:
        yield cache, endpoints(cache.proxy.banner.s3_url()) | keys | {"AWS_DEFAULT_REGION": REGION}


def test_zarr_opens_a_sparse_prefix_offline(tmp_path: Path, s3: S3, bucket: str) -> None:
    command = (tool("python"), PROGRAMS / "sum_zarr.py", f"s3://{bucket}/store.zarr")
    expected = run(*command, "write", env=s3.env | {"AWS_DEFAULT_REGION": REGION})
    with s3_cache(tmp_path, s3) as (cache, _):
        cache.pin_all(f"s3://{bucket}/store.zarr")
    with s3_cache(tmp_path, s3, "--offline") as (_, env):
        assert run(*command, env=env) == expected == f"{{'sparse': {sum(range(20_000))}}}\n"


def test_rclone_copies_a_prefix_offline(tmp_path: Path, s3: S3, bucket: str) -> None:
    for name, content in FILES.items():
        s3.client.put_object(Bucket=bucket, Key=f"set/{name}", Body=content)
    s3.client.put_object(Bucket=bucket, Key="set2/beside", Body=b"beside")
    with s3_cache(tmp_path, s3) as (cache, _):
        cache.pin_all(f"s3://{bucket}/set")
    with s3_cache(tmp_path, s3, "--offline") as (cache, env):
        remote = ("--s3-provider", "Other", "--s3-env-auth", "--s3-endpoint")
        once = ("--retries", "1", "--low-level-retries", "1")
        copy = ("copy", f":s3:{bucket}/set", tmp_path / "copy")
        run("rclone", "--config", "", *once, *remote, env["AWS_ENDPOINT_URL"], *copy, env=env)
        assert read_tree(tmp_path / "copy") == FILES
        assert cache.get(f"/{bucket}/set/absent").status == 404
        assert cache.get(f"/{bucket}/set2/beside").status in UNREACHABLE
