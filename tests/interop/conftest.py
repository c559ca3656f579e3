from collections.abc import Iterator
from pathlib import Path

import pytest

from harness.nginx import Nginx, run_nginx
from harness.proxy import Proxy, run_proxy
from s3 import S3, run_s3
from stress import Server


@pytest.fixture
def nginx(tmp_path: Path) -> Iterator[Nginx]:
    with run_nginx(tmp_path / "nginx") as server:
        yield server


@pytest.fixture
def proxy(tmp_path: Path, nginx: Nginx) -> Iterator[Proxy]:
    """rangecache with an empty cache, in front of `nginx`."""
    with run_proxy(tmp_path / "proxy", "--origin", nginx.url) as server:
        yield server


@pytest.fixture
def url_proxy(tmp_path: Path) -> Iterator[Proxy]:
    """rangecache with an empty cache in URL mode, allowed to reach loopback."""
    with run_proxy(tmp_path / "url-proxy", "--allow-host", "127.0.0.1") as server:
        yield server


@pytest.fixture
def server(tmp_path: Path, nginx: Nginx) -> Server:
    """rangecache in front of `nginx`, for the test to start."""
    return Server(tmp_path, nginx)


@pytest.fixture(scope="session")
def s3(tmp_path_factory: pytest.TempPathFactory) -> Iterator[S3]:
    with run_s3(tmp_path_factory.mktemp("s3")) as server:
        yield server


@pytest.fixture
def bucket(s3: S3) -> str:
    """The name of an empty bucket on `s3`."""
    return s3.new_bucket()
