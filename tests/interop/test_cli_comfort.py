"""The command line, as a newcomer types it."""

import fcntl
import json
import os
import pty
import re
import struct
import subprocess
import termios
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pytest

from clients import noise, run
from harness.nginx import Nginx
from harness.process import wait_until
from managed import Managed, run_managed, write_tree

COLUMNS = 80


@pytest.fixture
def cache(tmp_path: Path, nginx: Nginx) -> Iterator[Managed]:
    with run_managed(tmp_path / "proxy", "--origin", nginx.url, "--fill-below", "0") as running:
        yield running


@contextmanager
def slow_pin(home: Path, nginx: Nginx) -> Iterator[tuple[Managed, int]]:
    """A pin of /large that lasts for minutes, and the terminal that it draws on."""
    (nginx.files / "large").write_bytes(bytes(100_000_000))
    (nginx.files / "small").write_bytes(b"small")
    screen, terminal = pty.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, COLUMNS, 0, 0))
    command = [os.environ["RANGECACHE_BIN"], "pin", "/large", "/small"]
    with run_managed(home, "--origin", nginx.url, "--origin-rate", "1MB") as cache:
        env = cache.env | {"TERM": "xterm"}
        with subprocess.Popen(command, env=env, stdout=terminal, stderr=terminal) as pin:
            os.close(terminal)
            try:
                yield cache, screen
            finally:
                pin.kill()
                os.close(screen)


def test_the_short_help_fits_a_screen() -> None:
    short, long = (run(os.environ["RANGECACHE_BIN"], "serve", flag) for flag in ("-h", "--help"))
    assert len(short.splitlines()) <= 45
    assert "--origin" in short
    assert "--help" in short
    assert "--scan-rate" not in short
    assert "--scan-rate" in long


def test_global_flags_may_come_first(cache: Managed) -> None:
    files: list[str | Path] = [
        "--cache-dir",
        cache.home / "cache",
        "--key-file",
        cache.home / "key",
    ]
    assert json.loads(run(os.environ["RANGECACHE_BIN"], *files, "--json", "stats"))["objects"] == 0


def test_a_range_takes_units(cache: Managed, nginx: Nginx) -> None:
    (nginx.files / "file").write_bytes(noise(3_000_000))
    assert cache.job("prefetch", "/file", "--range", "0-1MB")["total_bytes"] == 1_000_000
    hashes = {cache.run("hash", "/file", "--range", span) for span in ("0-1MB", "0-999999")}
    assert len(hashes) == 1


def test_evict_takes_several_objects_and_patterns(cache: Managed, nginx: Nginx) -> None:
    paths = ["/a.txt", "/b.txt", "/c.txt", "/d.mp4", "/sub/e.mp4", "/pinned.mp4"]
    write_tree(nginx.files, {path[1:]: b"content" for path in paths})
    cache.run("prefetch", *paths)
    cache.run("pin", "/pinned.mp4")
    cache.run("evict", "/a.txt", "/b.txt")
    cache.run("evict", "*.mp4")
    assert [path for path in paths if cache.holds(path)] == ["/c.txt", "/pinned.mp4"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_list_as_people_save_it(
    tmp_path: Path, cache: Managed, nginx: Nginx, encoding: str
) -> None:
    paths = ["/a b", "/é", "/c d", "/e"]
    write_tree(nginx.files, {path[1:]: b"content" for path in paths})
    text = f'/a b\n\n# a comment\n  /é \t\n"/c d"\n{nginx.url}/e'
    (tmp_path / "list.txt").write_text(text, encoding, newline="\r\n")
    cache.run("pin", "--from", tmp_path / "list.txt")
    assert all(map(cache.holds, paths))
    cache.run("unpin", "--from", tmp_path / "list.txt")
    assert cache.pins() == []


def test_a_pin_follows_the_redirect_to_a_directory(cache: Managed, nginx: Nginx) -> None:
    write_tree(nginx.files, {"hls/index.html": b"page"})
    cache.run("pin", "/hls")
    cache.run("purge", "--to", "0")
    nginx.stop()
    assert cache.get("/hls/").body == b"page"
    cache.run("unpin", "/hls")
    assert cache.pins() == []


def test_a_pin_under_way_is_shown_plainly(tmp_path: Path, nginx: Nginx) -> None:
    with slow_pin(tmp_path / "proxy", nginx) as (cache, screen):
        drawn = b""
        while drawn.count(b"MiB") < 6:
            drawn += os.read(screen, 4096)
        lines = re.split(r"[\r\n]|\x1b\[2K", drawn.decode(errors="ignore"))
        assert max(len(re.sub(r"\x1b\[[\d;?]*\w", "", line)) for line in lines) <= COLUMNS

        wait_until("a share", lambda: bool(re.search(r"\d%.*/large", cache.run("ls", "--pinned"))))
        assert "not fetched yet" not in cache.run("ls", "--pinned")
        assert cache.run("stats").count("/large") == 1
