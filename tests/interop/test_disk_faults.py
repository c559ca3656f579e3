"""A file system that is really full or read-only, and injected I/O errors."""

import errno
from collections.abc import Iterator
from itertools import count
from pathlib import Path

import pytest

from clients import run
from disks import DISK, as_root, fill, free, small_disk
from harness.nginx import Nginx
from harness.process import wait_until
from stress import MIB, MIXED_SIZES, Server, publish

FLOOR = 8 * MIB
FLAGS = ("--max-size", "1GiB", "--min-free", str(FLOOR))
# The index grows without asking for room, and eviction then makes up for it.
INDEX_GROWTH = MIB


@pytest.fixture
def disk(tmp_path: Path, server: Server) -> Iterator[Path]:
    """A small tmpfs that holds the cache of `server`."""
    with small_disk(tmp_path / "disk") as path:
        server.cache = path / "cache"
        yield path


def expect_degraded(server: Server, files: dict[str, bytes]) -> None:
    """Clients get their bytes all along."""
    attempts = count()

    def degraded() -> bool:
        server.fetch({f"{path}?{next(attempts)}": content for path, content in files.items()})
        return not server.is_healthy()

    server.fetch(files)
    wait_until("degraded health", degraded)
    server.fetch(files)


def expect_recovery(server: Server, nginx: Nginx) -> None:
    """New objects are cached again, with no restart."""
    content = publish(nginx, [20_000], "new")["/new0"]
    attempts = count()

    def recovered() -> bool:
        new = {f"/new0?{next(attempts)}": content}
        server.fetch(new)
        return server.fetch(new) and server.is_healthy()

    wait_until("recovery", recovered)


def test_the_cache_keeps_the_floor(nginx: Nginx, server: Server, disk: Path) -> None:
    files = publish(nginx, [*(3 * MIB + extra for extra in range(12)), DISK + MIB])
    with server.running(*FLAGS):
        server.wait_until_loaded()
        lowest = DISK
        for path, content in files.items():
            server.fetch({path: content})
            lowest = min(lowest, free(disk))
        print(f"least free: {lowest:,} with a floor of {FLOOR:,}")
        assert FLOOR - INDEX_GROWTH <= lowest < DISK // 2

        # Something else takes the floor, and the cache gives it back unasked.
        (disk / "filler").write_bytes(bytes(FLOOR - 2 * INDEX_GROWTH))
        wait_until("the floor", lambda: free(disk) >= FLOOR)
        fill(disk)
        wait_until("eviction", lambda: free(disk) >= 4 * MIB)


@pytest.mark.parametrize("restart", [False, True], ids=["while serving", "at start-up"])
def test_filled_by_something_else(nginx: Nginx, server: Server, disk: Path, restart: bool) -> None:
    files = publish(nginx, MIXED_SIZES)

    def suffer() -> None:
        def full_for_good() -> bool:
            fill(disk)
            return (disk / "filler").stat().st_size > DISK - FLOOR // 2

        server.fetch(files)
        wait_until("the cache to give up its space", full_for_good)
        expect_degraded(server, files)
        (disk / "filler").unlink()
        expect_recovery(server, nginx)

    with server.running(*FLAGS):
        server.fetch(files)
        if not restart:
            fill(disk)
            suffer()
    if restart:
        fill(disk)
        assert free(disk) == 0
        with server.running(*FLAGS):
            suffer()


def test_read_only_at_start_up(nginx: Nginx, server: Server, disk: Path) -> None:
    files = publish(nginx, MIXED_SIZES)
    with server.running(*FLAGS):
        server.fetch(files)
    # Linux refuses this while files are open for writing; EROFS is injected for that case.
    as_root("mount", "-o", "remount,ro", disk)
    with server.running(*FLAGS):
        expect_degraded(server, files)
        as_root("mount", "-o", "remount,rw", disk)
        expect_recovery(server, nginx)


@pytest.fixture(scope="module")
def shim(tmp_path_factory: pytest.TempPathFactory) -> Path:
    library = tmp_path_factory.mktemp("shim") / "io_faults.so"
    run("cc", "-shared", "-fPIC", "-o", library, Path(__file__).with_name("io_faults.c"))
    return library


@pytest.mark.parametrize(
    ("error", "part"),
    [("EIO", "chunks"), ("ENOSPC", "chunks"), ("EROFS", "cache"), ("EIO", "index")],
)
def test_failing_writes(nginx: Nginx, server: Server, shim: Path, error: str, part: str) -> None:
    files = publish(nginx, MIXED_SIZES)
    fault = server.home / "fault"
    with server.running(through=("env", f"LD_PRELOAD={shim}", f"IO_FAULT={fault}")):
        server.wait_until_loaded()
        server.fetch(dict(list(files.items())[::2]))
        fault.write_text(f"w {getattr(errno, error)} /{part}/")
        expect_degraded(server, files)
        fault.unlink()
        expect_recovery(server, nginx)
        server.fetch(files)


def test_failing_reads(nginx: Nginx, server: Server, shim: Path) -> None:
    files = publish(nginx, MIXED_SIZES)
    fault = server.home / "fault"
    with server.running():
        server.wait_until_loaded()
        server.fetch(files)
        server.process.terminate()
        assert server.process.wait() == 0
    fault.write_text(f"r {errno.EIO} /chunks/")
    with server.running(through=("env", f"LD_PRELOAD={shim}", f"IO_FAULT={fault}")):
        server.fetch(files)
        wait_until("the errors to be logged", lambda: "dropped damaged" in server.log())
        fault.unlink()
        expect_recovery(server, nginx)


def test_one_failed_read_does_not_discard_the_index(
    nginx: Nginx, server: Server, shim: Path
) -> None:
    files = publish(nginx, MIXED_SIZES[:6])
    fault = server.home / "fault"
    with server.running():
        server.wait_until_loaded()
        server.fetch(files)
        server.process.stop()
    fault.write_text(f"r {errno.EIO} /index/")
    through = ("env", f"LD_PRELOAD={shim}", f"IO_FAULT={fault}")
    with server.running("--write-back", through=through):
        expect_degraded(server, files)
        fault.unlink()
        wait_until("the index to open", server.is_healthy)
        server.wait_until_loaded()
        assert server.fetch(files), "all are hits"
