"""rclone, with its own checks on, against `rclone serve webdav` 30 ms away."""

import random
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from clients import digest
from delay import delayed
from harness.process import CLEAN_ENV, PATIENCE_SECONDS, Process, claimed_port
from stress import MIB, Server
from writes import WRITE_BACK, uploads

NAMES = ["a", "b c", "é+&", "sub/d", "sub/deep/e", "100%", "empty", "large"]

Rclone = Callable[..., None]


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def distant_dav(root: Path) -> Iterator[str]:
    """Its files lie under a base path, which the proxy's clients never see."""
    root.mkdir(parents=True)
    with claimed_port() as port, delayed(port, 0.03) as far:
        flags = ("--addr", f"127.0.0.1:{port}", "--baseurl", "/files", "--config", "")
        log = root.with_suffix(".log")
        dav = Process(["rclone", "serve", "webdav", root, *flags], log, log=log)
        try:
            dav.wait_until("rclone to listen", lambda: is_listening(port))
            yield f"http://127.0.0.1:{far}/files"
        finally:
            dav.kill_and_wait()


def start_rclone(url: str, *arguments: str | Path) -> subprocess.Popen[bytes]:
    patience = ("--retries", "20", "--retries-sleep", "100ms")
    command = ["rclone", "--config", "", "--webdav-url", url, *patience, *map(str, arguments)]
    return subprocess.Popen(command, env=CLEAN_ENV)


def tree(root: Path) -> dict[str, str]:
    files = (path for path in root.rglob("*") if path.is_file())
    return {str(path.relative_to(root)): digest(path) for path in files}


def work(source: Path, rclone: Rclone) -> None:
    rng = random.Random(14)

    def write(names: list[str], extra: int) -> None:
        for name in names:
            size = {"empty": 0, "large": 3 * MIB + extra}.get(name, 100_000 + extra)
            (source / name).parent.mkdir(parents=True, exist_ok=True)
            (source / name).write_bytes(rng.randbytes(size))

    write(NAMES, 0)
    rclone("copy", source, ":webdav:kept")
    rclone("copy", source, ":webdav:work")
    write(NAMES[:4], 1)
    (source / "100%").unlink()
    rclone("sync", source, ":webdav:work")
    rclone("check", "--download", source, ":webdav:work")
    write(NAMES, 2)
    rclone("move", source, ":webdav:work")
    rclone("moveto", ":webdav:work/a", ":webdav:work/b c")
    rclone("moveto", ":webdav:work/sub", ":webdav:renamed")
    rclone("copyto", ":webdav:work/large", ":webdav:kept/copy")
    rclone("deletefile", ":webdav:work/é+&")
    rclone("purge", ":webdav:kept/sub")
    rclone("copy", ":webdav:", source)


@pytest.fixture(scope="module")
def expected(tmp_path_factory: pytest.TempPathFactory) -> dict[str, str]:
    """What the work leaves without the cache."""
    home = tmp_path_factory.mktemp("direct")
    with distant_dav(home / "dav") as url:

        def rclone(*arguments: str | Path) -> None:
            assert start_rclone(url, *arguments).wait(PATIENCE_SECONDS) == 0

        work(home / "source", rclone)
    assert len(tree(home / "dav")) == 13
    return tree(home / "dav")


@pytest.mark.parametrize("mode", ["write-through", "write-back", "write-back with kills"])
def test_the_tree_is_as_without_the_cache(
    tmp_path: Path, server: Server, expected: dict[str, str], mode: str
) -> None:
    rng = random.Random(1)
    with distant_dav(tmp_path / "dav") as server.origin, ExitStack() as stack:
        port = stack.enter_context(claimed_port())
        server.listen = f"127.0.0.1:{port}"
        flags = () if mode == "write-through" else WRITE_BACK
        current = stack.enter_context(ExitStack())
        current.enter_context(server.running(*flags))

        def restart() -> None:
            current.close()
            current.enter_context(server.running(*flags))

        def rclone(*arguments: str | Path) -> None:
            client = start_rclone(f"http://{server.listen}", *arguments)
            # A MOVE whose answer is lost fails when it is repeated, with or without a cache.
            if "kills" in mode and arguments[0] in ("copy", "sync", "move"):
                time.sleep(rng.uniform(0.1, 0.5))
                restart()
            assert client.wait(PATIENCE_SECONDS) == 0
            if "kills" in mode:
                restart()

        work(tmp_path / "source", rclone)
        uploads(server, "wait")
    assert tree(tmp_path / "dav") == expected
    assert tree(tmp_path / "source") == expected, "what was read back through the cache differs"
