"""Write-back to nginx's WebDAV module, with curl."""

import re
from collections.abc import Iterator
from pathlib import Path
from subprocess import CalledProcessError

import pytest

from clients import digest, noise
from disks import fill, small_disk
from harness.nginx import Nginx
from harness.process import wait_until
from harness.proxy import FILL_BELOW
from scripted import fetch
from stress import MIB, Server
from writes import WRITE_BACK, curl, overlaid, patch, put, run_dav, uploads, url


@pytest.fixture
def nginx(tmp_path: Path) -> Iterator[Nginx]:
    with run_dav(tmp_path / "nginx") as dav:
        yield dav


def test_puts_outlast_an_absent_origin_and_a_crash(nginx: Nginx, server: Server) -> None:
    files = {"empty": b"", "new/folder/a": noise(100), "large": noise(3 * MIB + 1)}
    chunked = noise(MIB + 7)
    nginx.stop()
    with server.running(*WRITE_BACK):
        assert put(url(server, "large"), b"superseded") == 202
        for name, content in files.items():
            assert put(url(server, name), content) == 202
        assert put(url(server, "chunked"), chunked, "-H", "Transfer-Encoding: chunked") == 202
    files["chunked"] = chunked
    by_path = {f"/{name}": content for name, content in files.items()}
    with server.running(*WRITE_BACK):
        server.fetch(by_path)
        nginx.start()
        uploads(server, "wait")
        for name, content in files.items():
            assert digest(nginx.files / name) == digest(content)
        assert server.fetch(by_path), "what was delivered stays cached"


def test_a_start_on_a_full_disk_refuses_writes_and_harms_none(
    tmp_path: Path, nginx: Nginx, server: Server
) -> None:
    content = noise(3 * MIB)
    nginx.stop()
    with small_disk(tmp_path / "disk") as disk:
        server.cache = disk / "cache"
        with server.running(*WRITE_BACK):
            assert put(url(server, "kept"), content) == 202
        fill(disk)
        with server.running(*WRITE_BACK):
            assert put(url(server, "kept"), noise(2 * MIB)) == 507
            # This client reads nothing until it has sent more than the sockets hold.
            assert fetch(url(server, "kept"), {}, "PUT", bytes(24 * MIB)).status == 507
            server.fetch({"/kept": content})
            (disk / "filler").unlink()
            nginx.start()
            server.wait_until_loaded()
            uploads(server, "wait")
    assert digest(nginx.files / "kept") == digest(content)


def test_a_delivery_on_a_full_disk_does_not_revive_the_old_version(
    tmp_path: Path, nginx: Nginx, server: Server
) -> None:
    (nginx.files / "file").write_bytes(b"old")
    with small_disk(tmp_path / "disk") as disk:
        server.cache = disk / "cache"
        with server.running(*WRITE_BACK):
            server.fetch({"/file": b"old"})
            nginx.stop()
            assert put(url(server, "file"), b"newer") == 202
            server.process.stop()
        fill(disk)
        nginx.start()
        with server.running(*WRITE_BACK):
            wait_until("the upload", lambda: (nginx.files / "file").read_bytes() == b"newer")
            server.fetch({"/file": b"newer"})
        (disk / "filler").unlink()
        with server.running(*WRITE_BACK):
            server.fetch({"/file": b"newer"})
            uploads(server, "wait")
            server.fetch({"/file": b"newer"})


def test_the_index_is_synced_before_the_journal_lets_go(nginx: Nginx, server: Server) -> None:
    (nginx.files / "file").write_bytes(b"old")
    trace = server.home / "trace"
    calls = "trace=pwrite64,fdatasync,unlink,unlinkat"
    with server.running(*WRITE_BACK, through=("strace", "-Dfy", "-e", calls, "-o", str(trace))):
        server.fetch({"/file": b"old"})
        assert curl("-X", "DELETE", url(server, "file")) == 202
        uploads(server, "wait")
    lines = trace.read_text().splitlines()
    removal = re.compile(r'unlink.*/uploads/\w+"')
    before = lines[: next(at for at, line in enumerate(lines) if removal.search(line))]
    on_index = [line for line in before if "/index/db>" in line]
    assert "fdatasync" in on_index[-1]
    assert "pwrite64" in on_index[-2]


def test_a_partly_cached_file_is_patched_and_deleted(nginx: Nginx, server: Server) -> None:
    content = noise(FILL_BELOW + 1)
    (nginx.files / "file").write_bytes(content)
    with server.running(*WRITE_BACK):
        file = url(server, "file")
        assert curl("-r", "0-99", file) == 206
        nginx.stop()
        for at, piece in [(50, noise(9)), (5 * MIB, noise(70_000)), (FILL_BELOW, noise(500))]:
            assert patch(file, at, piece) == 202
            content = overlaid(content, at, piece)
        assert patch(file, len(content) + 1, b"past a hole") == 416
        assert fetch(file, {"Range": "bytes=0-99"}).body == content[:100]
        nginx.start()
        uploads(server, "wait")
        assert digest(nginx.files / "file") == digest(content)
        server.fetch({"/file": content})

        assert curl("-X", "DELETE", file) == 202
        assert curl(file) == 404
        uploads(server, "wait")
        assert not (nginx.files / "file").exists()


@pytest.mark.parametrize(("choice", "stands"), [("overwrite", b"mine"), ("discard", b"theirs")])
def test_a_conflict_keeps_both(nginx: Nginx, server: Server, choice: str, stands: bytes) -> None:
    with server.running(*WRITE_BACK):
        assert put(f"{nginx.url}/file", b"old") == 201
        server.fetch({"/file": b"old"})
        assert put(f"{nginx.url}/file", b"theirs") == 204
        assert put(url(server, "file"), b"mine") == 202
        with pytest.raises(CalledProcessError):
            uploads(server, "wait")
        assert not server.is_healthy()
    assert "conflict" in uploads(server, "list")
    assert uploads(server, "export", "/file") == "mine"
    assert (nginx.files / "file").read_bytes() == b"theirs"
    with server.running(*WRITE_BACK):
        server.fetch({"/file": b"mine"})
        uploads(server, choice, "/file")
        uploads(server, "wait")
        assert (nginx.files / "file").read_bytes() == stands
        server.fetch({"/file": stands})
