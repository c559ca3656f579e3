"""A small file system that tests may fill."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from clients import run
from stress import MIB

DISK = 32 * MIB


def as_root(*command: str | Path) -> None:
    """Fails, and so fails the test, with neither root nor sudo."""
    run(*(() if os.geteuid() == 0 else ("sudo", "--non-interactive")), *command)


@contextmanager
def small_disk(path: Path) -> Iterator[Path]:
    path.mkdir()
    as_root("mount", "-t", "tmpfs", "-o", f"size={DISK},uid={os.getuid()}", "tmpfs", path)
    try:
        yield path
    finally:
        as_root("umount", path)


def free(disk: Path) -> int:
    return shutil.disk_usage(disk).free


def fill(disk: Path) -> None:
    """Takes every free byte, as another program might."""
    with (disk / "filler").open("ab", buffering=0) as filler:
        try:
            for _ in range(DISK // MIB + 2):
                filler.write(bytes(MIB))
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise
