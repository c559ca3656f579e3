"""Runs the benchmarks named on the command line, or all of them."""

import signal
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from . import far, hit_ratio, memory, scale, speed, upload

BENCHMARKS = {
    "scale": scale.run,
    "hit-ratio": hit_ratio.run,
    "memory": memory.run,
    "speed": speed.run,
    "far": far.run,
    "upload": upload.run,
}
CHOICES = BENCHMARKS | far.PARTS

# So that servers and scratch files go, as they do after Ctrl-C.
signal.signal(signal.SIGTERM, signal.default_int_handler)

names = sys.argv[1:] or list(BENCHMARKS)
if not CHOICES.keys() >= set(names):
    print(f"usage: benches/run [{'|'.join(CHOICES)}]...", file=sys.stderr)
    sys.exit(2)
for name in names:
    with TemporaryDirectory(prefix="rangecache-bench-") as scratch:
        CHOICES[name](Path(scratch))
