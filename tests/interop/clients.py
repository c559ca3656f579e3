"""Running real clients, and content for them to fetch."""

import hashlib
import os
import random
import subprocess
from pathlib import Path

from harness.process import CLEAN_ENV, PATIENCE_SECONDS

PROGRAMS = Path(__file__).parent / "programs"


def tool(name: str) -> Path:
    """A program of the environment that `run` makes from tools-requirements.txt."""
    return Path(os.environ["INTEROP_TOOLS"]) / name


def run(*command: str | Path, env: dict[str, str] | None = None, cwd: Path | None = None) -> str:
    """The standard output of a client that has to succeed."""
    return subprocess.check_output(
        command, env=CLEAN_ENV | (env or {}), cwd=cwd, text=True, timeout=PATIENCE_SECONDS
    )


def noise(size: int) -> bytes:
    """The same on every run, with no repeats that would hide a misplaced block."""
    return random.Random(size).randbytes(size)


def digest(content: bytes | Path) -> str:
    """Compared in place of the bytes, of which pytest would print megabytes."""
    data = content.read_bytes() if isinstance(content, Path) else content
    return hashlib.sha256(data).hexdigest()
