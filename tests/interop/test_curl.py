"""curl gets the origin's bytes by every way in, and a second download is free."""

from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from clients import digest, noise, run
from harness.nginx import Nginx
from harness.proxy import FILL_BELOW, Proxy, run_proxy

SIZE = FILL_BELOW + 1_000_003


@pytest.fixture
def original(nginx: Nginx) -> Path:
    path = nginx.files / "data.bin"
    path.write_bytes(noise(SIZE))
    return path


def curl(output: Path, *arguments: str, env: dict[str, str] | None = None) -> str:
    """Returns the HTTP version and the status."""
    quiet = ("--disable", "--silent", "--show-error")
    report = ("--write-out", "%{http_version} %{http_code}")
    return run("curl", *quiet, *report, "--output", output, *arguments, env=env)


def test_resume(tmp_path: Path, nginx: Nginx, proxy: Proxy, original: Path) -> None:
    url, copy = f"{proxy.url}/data.bin", tmp_path / "copy"
    # Off any block edge, so the second request starts inside a cached block.
    assert curl(copy, "--range", "0-3000000", url) == "1.1 206"
    assert copy.stat().st_size == 3_000_001

    assert curl(copy, "--continue-at", "-", url) == "1.1 206"
    assert digest(copy) == digest(original)
    assert nginx.body_bytes_sent() == SIZE


def test_unix_socket(tmp_path: Path, nginx: Nginx, original: Path) -> None:
    # `tmp_path` can be too long for a socket's name.
    with TemporaryDirectory() as short:
        socket = f"{short}/data.sock"
        with run_proxy(tmp_path / "proxy", "--origin", nginx.url, "--socket", socket) as proxy:
            url = f"{proxy.url}/data.bin"
            for copy in (tmp_path / "cold", tmp_path / "warm"):
                assert curl(copy, "--unix-socket", socket, url) == "1.1 200"
                assert digest(copy) == digest(original)
                assert nginx.body_bytes_sent() == SIZE


def test_http2_prior_knowledge(tmp_path: Path, nginx: Nginx, proxy: Proxy, original: Path) -> None:
    request = ("--http2-prior-knowledge", f"{proxy.url}/data.bin")
    part = tmp_path / "part"
    assert curl(part, "--range", "70001-170000", *request) == "2 206"
    assert digest(part) == digest(original.read_bytes()[70_001:170_001])

    for copy in (tmp_path / "partly-cached", tmp_path / "warm"):
        assert curl(copy, *request) == "2 200"
        assert digest(copy) == digest(original)
    # The cached island may be fetched through, but nothing else twice.
    assert SIZE <= nginx.body_bytes_sent() <= SIZE + (128 << 10)


def test_http_proxy_variable(
    tmp_path: Path, nginx: Nginx, url_proxy: Proxy, original: Path
) -> None:
    url = f"{nginx.url}/data.bin"
    for copy in (tmp_path / "cold", tmp_path / "warm"):
        assert curl(copy, url, env={"http_proxy": url_proxy.url}) == "1.1 200"
        assert digest(copy) == digest(original)
        assert nginx.body_bytes_sent() == SIZE

    # Both ways of naming the URL reach one object.
    copy = tmp_path / "by-path"
    assert curl(copy, f"{url_proxy.url}/{url}") == "1.1 200"
    assert digest(copy) == digest(original)
    assert nginx.body_bytes_sent() == SIZE
