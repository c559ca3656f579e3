"""nginx as the origin: files, and a small object at every path under /small/."""

from contextlib import AbstractContextManager
from pathlib import Path

from harness.nginx import Nginx, run_nginx

SMALL_BODY = "0123456789" * 10

DIRECTIVES = f"""
        keepalive_requests 100000000;
        sendfile on;
        add_header Cache-Control max-age=31536000;
        location /small/ {{
            access_log off;
            add_header Cache-Control max-age=31536000;
            add_header ETag '"1"';
            return 200 "{SMALL_BODY}";
        }}
"""


def run_origin(home: Path, port: int = 0) -> AbstractContextManager[Nginx]:
    return run_nginx(home, DIRECTIVES, port)


def add_sparse_file(origin: Nginx, path: str, size: int) -> None:
    with (origin.files / path.lstrip("/")).open("wb") as file:
        file.truncate(size)
