"""XRootD listens on every interface, so its tests run in a network namespace of their own."""

import os
import sys
from pathlib import Path

from disks import as_root


def test_xrootd_as_the_federation_s_server() -> None:
    inside = 'ip link set lo up && exec "$0" -B -m pytest -q "$1"'
    env = [f"{name}={os.environ[name]}" for name in ("PATH", "RANGECACHE_BIN")]
    cases = Path(__file__).with_name("xrootd_cases.py")
    as_root("env", *env, "unshare", "--net", "sh", "-c", inside, sys.executable, cases)
