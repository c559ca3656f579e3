"""aria2 splits a download over 16 connections, which share one cached object."""

import re
from pathlib import Path

from clients import digest, noise, run
from harness.nginx import Nginx
from harness.proxy import Proxy

CONNECTIONS = 16
SIZE = (64 << 20) + 12_345


def download(url: str, copy: Path) -> int:
    """Returns the number of connections that sent a request."""
    log = copy.with_suffix(".log")
    run(
        *("aria2c", "--no-conf", "--no-netrc", "--quiet", "--file-allocation=none"),
        *(f"--split={CONNECTIONS}", f"--max-connection-per-server={CONNECTIONS}"),
        # A retry would hide a broken response.
        *("--min-split-size=1M", "--max-tries=1", f"--log={log}", "--log-level=info"),
        *(f"--dir={copy.parent}", f"--out={copy.name}", url),
    )
    text = log.read_text()
    assert "[ERROR]" not in text
    return len(set(re.findall(r"CUID#(\d+) - Requesting:", text)))


def test_sixteen_connections(tmp_path: Path, nginx: Nginx, proxy: Proxy) -> None:
    original = nginx.files / "data.bin"
    original.write_bytes(noise(SIZE))
    url = f"{proxy.url}/data.bin"

    assert download(url, tmp_path / "cold") >= CONNECTIONS
    assert digest(tmp_path / "cold") == digest(original)
    first_run = nginx.body_bytes_sent()
    print(f"aria2: {first_run:,} bytes crossed for a file of {SIZE:,}")
    # aria2 drops its first, open request and splits ranges under way again, so how much is
    # fetched twice depends on timing.
    assert SIZE <= first_run < 2 * SIZE

    assert download(url, tmp_path / "warm") >= CONNECTIONS
    assert digest(tmp_path / "warm") == digest(original)
    assert nginx.body_bytes_sent() == first_run
