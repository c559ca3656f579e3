"""Debian's XRootD behind the stand-in director. test_xrootd.py runs these."""

import socket
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from clients import digest, noise
from federation import run_federation
from harness.process import Process
from harness.proxy import run_proxy
from scripted import fetch

PORT = 1094
CONTENT = noise(3_000_000)
CONFIG = """
xrd.port {port}
xrd.protocol XrdHttp:{port} libXrdHttp.so
all.export /public
all.adminpath {home}
all.pidpath {home}
oss.localroot {home}
"""


@dataclass(frozen=True)
class Site:
    url: str
    file: Path
    has_checksums: bool


def is_listening() -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", PORT)) == 0


@pytest.fixture(params=["", "xrootd.chksum max 2 md5 adler32 crc32"])
def site(request: pytest.FixtureRequest, tmp_path: Path) -> Iterator[Site]:
    assert [name for _, name in socket.if_nameindex() if name.startswith(("e", "w"))] == []
    # XRootD will not run as root, and nobody else may enter pytest's directory.
    with TemporaryDirectory() as name, run_federation(tmp_path) as federation:
        home = Path(name)
        home.chmod(0o777)
        file = home / "public" / "a.bin"
        file.parent.mkdir()
        file.write_bytes(CONTENT)
        file.chmod(0o666)
        (home / "config").write_text(CONFIG.format(port=PORT, home=home) + request.param + "\n")
        log = tmp_path / "xrootd.log"
        xrootd = Process(["xrootd", "-R", "nobody", "-c", home / "config"], log, log=log)
        try:
            xrootd.wait_until("XRootD to listen", is_listening)
            federation.servers = (f"http://127.0.0.1:{PORT}",) * 2
            flags = ("--origin", federation.url, "--ca-file", str(federation.ca_file))
            with run_proxy(tmp_path / "proxy", *flags, "--fill-below", "0") as proxy:
                yield Site(f"{proxy.url}/public/a.bin", file, bool(request.param))
        finally:
            xrootd.kill_and_wait()


def test_ranges_are_kept_and_joined(site: Site) -> None:
    for first in (2_000_000, 0):
        part = fetch(site.url, {"Range": f"bytes={first}-{first + 99}"})
        assert (part.status, part.body) == (206, CONTENT[first : first + 100])
    assert digest(fetch(site.url).body) == digest(CONTENT)
    site.file.unlink()
    again = fetch(site.url)
    assert (digest(again.body), again.headers["cache-status"]) == (
        digest(CONTENT),
        "rangecache; hit",
    )


def test_a_replacement_is_not_joined_to_the_old_bytes(site: Site) -> None:
    assert fetch(site.url, {"Range": "bytes=0-99"}).body == CONTENT[:100]
    new = CONTENT[::-1] if site.has_checksums else CONTENT[:0:-1]
    site.file.unlink()
    site.file.write_bytes(new)
    assert digest(fetch(site.url).body) == digest(new)
