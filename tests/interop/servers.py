"""Real servers on loopback, each running for the length of a `with` block."""

import os
import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path

# Only a failing test waits this long.
PATIENCE_SECONDS = 60

# Leaves out proxy variables and settings, which would send traffic elsewhere.
CLEAN_ENV = {"PATH": os.environ["PATH"]}

# Smaller objects are completed in the background, which would hide what a client asked for.
FILL_BELOW = 8 << 20

NGINX_CONFIG = """
daemon off;
master_process off;
pid nginx.pid;
events {{}}
http {{
    client_body_temp_path temp;
    proxy_temp_path temp;
    fastcgi_temp_path temp;
    scgi_temp_path temp;
    uwsgi_temp_path temp;
    log_format sizes $body_bytes_sent;
    access_log sizes.log sizes;
    types {{
        video/mp4 mp4 m4s;
        video/mp2t ts;
        application/vnd.apple.mpegurl m3u8;
        application/dash+xml mpd;
    }}
    server {{
        listen 127.0.0.1:{port};
        root files;
        expires 1h;
        location = /.status {{ stub_status; access_log off; }}
    }}
}}
"""


def wait_until(what: str, condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(0.02)


@contextmanager
def running(
    command: Sequence[str | Path],
    output: Path,
    ready: Callable[[], bool],
    env: Mapping[str, str] | None = None,
    log: Path | None = None,
) -> Iterator[int]:
    """Runs a server from the time it is `ready`, and expects it to stop cleanly.

    Gives its process id. Its standard error goes to `log`, or else to pytest.
    """
    with output.open("wb") as stdout, log.open("wb") if log else nullcontext() as stderr:
        process = subprocess.Popen(
            command,
            env={**CLEAN_ENV, **(env or {})},
            stdin=subprocess.DEVNULL,
            stdout=stdout,
            stderr=stderr,
        )
    try:
        wait_until(f"{command[0]} to start", lambda: process.poll() is not None or ready())
        if process.returncode is None:
            yield process.pid
            process.terminate()
        if status := process.wait(PATIENCE_SECONDS):
            raise subprocess.CalledProcessError(status, command)
    finally:
        process.kill()
        process.wait()


@dataclass(frozen=True)
class Nginx:
    home: Path
    port: int

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    @property
    def files(self) -> Path:
        """The directory that it serves."""
        return self.home / "files"

    def body_bytes_sent(self) -> int:
        """Waits for responses under way, since each is logged only when it ends."""
        wait_until("nginx to finish its responses", self._is_idle)
        return sum(map(int, (self.home / "sizes.log").read_text().split()))

    def _is_idle(self) -> bool:
        connection = HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE_SECONDS)
        try:
            connection.request("GET", "/.status")
            # The one response being written is this one.
            return b"Reading: 0 Writing: 1 " in connection.getresponse().read()
        finally:
            connection.close()


@contextmanager
def claimed_port() -> Iterator[int]:
    """For a server that cannot pick one. The socket never listens, but keeps other takers off."""
    with socket.socket() as claim:
        claim.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        claim.bind(("127.0.0.1", 0))
        yield claim.getsockname()[1]


@contextmanager
def run_nginx(home: Path) -> Iterator[Nginx]:
    with claimed_port() as port:
        nginx = Nginx(home, port)
        nginx.files.mkdir(parents=True)
        (home / "nginx.conf").write_text(NGINX_CONFIG.format(port=nginx.port))
        command = ["nginx", "-p", str(home), "-c", "nginx.conf", "-e", "stderr"]
        with running(command, home / "stdout", ready=(home / "nginx.pid").exists):
            yield nginx


@dataclass(frozen=True)
class Proxy:
    url: str
    pid: int = 0


@contextmanager
def run_proxy(
    home: Path, *flags: str, env: Mapping[str, str] | None = None, log: Path | None = None
) -> Iterator[Proxy]:
    """Runs the binary that RANGECACHE_BIN names. The same `home` gives the same cache."""
    home.mkdir(exist_ok=True)
    banner = home / "stdout"
    command: list[str | Path] = [
        *(os.environ["RANGECACHE_BIN"], "serve"),
        *("--listen", "127.0.0.1:0", "--min-free", "0"),
        *(() if "--admin-listen" in flags else ("--admin-listen", "off")),
        *("--cache-dir", home / "cache", "--key-file", home / "key"),
        *flags,
    ]
    with running(command, banner, lambda: "Try: " in banner.read_text(), env, log) as pid:
        yield Proxy(banner.read_text().split("listening on ")[1].split()[0], pid)
