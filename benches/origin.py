"""nginx as the origin: files, and a small object at every path under /small/."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from .client import connect
from .process import Process, running

SMALL_BODY = "0123456789" * 10

CONFIG = """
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
    keepalive_requests 100000000;
    sendfile on;
    server {{
        listen 127.0.0.1:{port};
        root files;
        add_header Cache-Control max-age=31536000;
        location /small/ {{
            access_log off;
            add_header Cache-Control max-age=31536000;
            add_header ETag '"1"';
            return 200 "{small}";
        }}
        location = /.status {{ stub_status; access_log off; }}
    }}
}}
"""


@dataclass(frozen=True)
class Origin:
    process: Process
    home: Path
    port: int

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    def add_sparse_file(self, path: str, size: int) -> None:
        with (self.home / "files" / path.lstrip("/")).open("wb") as file:
            file.truncate(size)

    def file_bytes_sent(self) -> int:
        """Waits for responses under way, since each is logged only when it ends."""
        with connect(self.url) as client:
            self.process.wait_until(
                "nginx to finish its responses",
                lambda: b"Reading: 0 Writing: 1 " in client.get("/.status").read(),
            )
        return sum(map(int, (self.home / "sizes.log").read_text().split()))


@contextmanager
def run_origin(home: Path, port: int = 0) -> Iterator[Origin]:
    # nginx cannot pick a port. This socket never listens, but keeps one from other takers.
    with socket.socket() as claim:
        claim.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        claim.bind(("127.0.0.1", port))
        port = claim.getsockname()[1]
        (home / "files").mkdir(parents=True)
        (home / "nginx.conf").write_text(CONFIG.format(port=port, small=SMALL_BODY))
        command = ["nginx", "-p", str(home), "-c", "nginx.conf", "-e", "stderr"]
        with running(command, home / "stdout") as process:
            process.wait_until("nginx to start", (home / "nginx.pid").exists)
            yield Origin(process, home, port)
