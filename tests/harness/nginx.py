"""nginx as an origin, and what any configuration of it needs to run from a scratch directory."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path

from .process import PATIENCE_SECONDS, Command, claimed_port, running, wait_until

CONFIG = """
daemon off;
pid nginx.pid;
{main}
http {{
    client_body_temp_path temp;
    proxy_temp_path temp;
    fastcgi_temp_path temp;
    scgi_temp_path temp;
    uwsgi_temp_path temp;
    {http}
}}
"""

ORIGIN = """
    log_format sizes $body_bytes_sent;
    access_log sizes.log sizes;
    server {{
        listen 127.0.0.1:{port};
        root files;
        location = /.status {{ stub_status; access_log off; }}
        {directives}
    }}
"""

# The directives of an ordinary file server.
STATIC_FILES = """
        expires 1h;
        types {
            video/mp4 mp4 m4s;
            video/mp2t ts;
            application/vnd.apple.mpegurl m3u8;
            application/dash+xml mpd;
        }
"""


def configure(home: Path, main: str, http: str) -> Command:
    """Writes the directives of those two contexts, and gives the command that runs them."""
    (home / "nginx.conf").write_text(CONFIG.format(main=main, http=http))
    return ["nginx", "-p", home, "-c", "nginx.conf", "-e", "stderr"]


class Nginx:
    """An origin that keeps its port while it is stopped."""

    def __init__(self, home: Path, port: int, directives: str) -> None:
        self.home, self.port = home, port
        self.url = f"http://127.0.0.1:{port}"
        # The directory that it serves.
        self.files = home / "files"
        self.files.mkdir(parents=True)
        server = ORIGIN.format(port=port, directives=directives)
        # With no timer, a signal that comes just before it waits for events is never acted on.
        main = "master_process off; timer_resolution 10ms; events {}"
        self._command = configure(home, main, server)
        self._running = ExitStack()

    def start(self) -> None:
        self.stop()
        ready = (self.home / "nginx.pid").exists
        self._running.enter_context(running(self._command, self.home / "stdout", ready))

    def stop(self) -> None:
        """Breaks off whatever is under way."""
        self._running.close()

    def body_bytes_sent(self) -> int:
        """Waits for responses under way, since each is logged only when it ends."""
        wait_until("nginx to finish its responses", self._is_idle)
        return sum(map(int, (self.home / "sizes.log").read_text().split()))

    def _is_idle(self) -> bool:
        with closing(HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE_SECONDS)) as status:
            status.request("GET", "/.status")
            # The one response being written is this one.
            return b"Reading: 0 Writing: 1 " in status.getresponse().read()


@contextmanager
def run_nginx(home: Path, directives: str = STATIC_FILES, port: int = 0) -> Iterator[Nginx]:
    """`directives` go in its server block."""
    with claimed_port(port) as claimed:
        nginx = Nginx(home, claimed, directives)
        nginx.start()
        try:
            yield nginx
        finally:
            nginx.stop()
