"""Load from wrk."""

import subprocess
from pathlib import Path

from .process import CLEAN_ENV

COUNTER = Path(__file__).with_name("counter.lua")


def request_small_objects(url: str, after: int) -> int:
    """For a second, asks for the objects numbered from `after`. Returns how many were answered."""
    command = ["wrk", "-t1", "-c32", "-d1s", "-s", str(COUNTER), url, "--", str(after)]
    report = subprocess.check_output(command, env=CLEAN_ENV, text=True)
    if "Non-2xx" in report:
        raise RuntimeError(f"some requests failed:\n{report}")
    return int(report.split(" requests in ")[0].split()[-1])
