"""rangecache and the caches it is compared with."""

import os
import shutil
import socket
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from harness import nginx
from harness.process import Command, claimed_port, running

from .process import MeteredProcess, started_on
from .proxy import Upstream, run_proxy

OURS, NGINX, SLICE, VARNISH = SERVERS = ("rangecache", "nginx", "nginx with slice", "Varnish")

# The peers get rangecache's default size and their usual tuning, and write no access log.
NGINX_MAIN = "worker_processes {workers}; events {{ worker_connections 2048; }}"
NGINX_HTTP = """
    access_log off;
    keepalive_requests 100000000;
    sendfile on;
    open_file_cache max=8192;
    proxy_cache_path cache use_temp_path=off keys_zone=bench:16m inactive=1h max_size=10g;
    upstream source {{
        server {origin};
        keepalive 64;
    }}
    server {{
        listen {address};
        location / {{
            proxy_pass http://source;
            proxy_http_version 1.1;
            proxy_set_header Connection "";
            proxy_buffers 16 64k;
            proxy_max_temp_file_size 10240m;
            proxy_cache bench;
            proxy_cache_lock on;
            proxy_force_ranges on;
            {slicing}
        }}
    }}
"""
SLICING = """
            slice 1m;
            proxy_set_header Range $slice_range;
            proxy_cache_key $uri$is_args$args$slice_range;
"""


@dataclass(frozen=True)
class Server:
    process: MeteredProcess
    url: str


@contextmanager
def run_server(
    name: str, home: Path, origin: Upstream, core: int | None, flags: Sequence[str]
) -> Iterator[Server]:
    """Starts empty, and leaves no files. `flags` are for rangecache."""
    home.mkdir()
    if name == OURS:
        with run_proxy(home, origin, *flags, core=core, logging=True) as proxy:
            proxy.wait_until_loaded()
            yield Server(proxy.process, proxy.url)
    else:
        with run_peer(name, home, origin.url.removeprefix("http://"), core) as server:
            yield server
    shutil.rmtree(home)


@contextmanager
def run_peer(name: str, home: Path, origin: str, core: int | None) -> Iterator[Server]:
    with claimed_port() as port:
        address = f"127.0.0.1:{port}"

        def is_listening() -> bool:
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port)) == 0

        command = peer_command(name, home, address, origin, "auto" if core is None else "1")
        peer = running(command, home / "stdout", is_listening, log=home / "stderr")
        with started_on(core, peer) as process:
            try:
                yield Server(MeteredProcess(process), f"http://{address}")
            finally:
                # Killing the parent instead would leave its workers running.
                process.stop()


def peer_command(name: str, home: Path, address: str, origin: str, workers: str) -> Command:
    if name == VARNISH:
        return [
            *("varnishd", "-F", "-a", address, "-b", origin, "-s", "malloc,10g"),
            *("-n", str(home / "state"), "-j", "none", "-T", "none"),
        ]
    # Workers would otherwise become a user that cannot enter the scratch directory.
    user = "user root;" if os.geteuid() == 0 else ""
    slicing = SLICING if name == SLICE else ""
    http = NGINX_HTTP.format(origin=origin, address=address, slicing=slicing)
    return nginx.configure(home, user + NGINX_MAIN.format(workers=workers), http)
