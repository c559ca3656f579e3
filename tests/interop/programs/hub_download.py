"""Prints the revision, blob name and SHA-256 of one file of a repository, or of all of them."""

import hashlib
import sys
from pathlib import Path

from huggingface_hub import hf_hub_download, snapshot_download

repository, *names = sys.argv[1:]
if names:
    paths = [Path(hf_hub_download(repository, name)) for name in names]
else:
    paths = sorted(Path(snapshot_download(repository)).iterdir())
for path in paths:
    print(path.parent.name, path.resolve().name, hashlib.sha256(path.read_bytes()).hexdigest())
