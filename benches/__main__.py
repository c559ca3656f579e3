"""Runs the benchmarks named on the command line, or all of them."""

import signal
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from . import hit_ratio, memory, scale

BENCHMARKS = {"scale": scale.run, "hit-ratio": hit_ratio.run, "memory": memory.run}

# So that servers and scratch files go, as they do after Ctrl-C.
signal.signal(signal.SIGTERM, signal.default_int_handler)

names = sys.argv[1:] or list(BENCHMARKS)
if not BENCHMARKS.keys() >= set(names):
    print(f"usage: benches/run [{'|'.join(BENCHMARKS)}]...", file=sys.stderr)
    sys.exit(2)
for name in names:
    with TemporaryDirectory(prefix="rangecache-bench-") as scratch:
        BENCHMARKS[name](Path(scratch))
