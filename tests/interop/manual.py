"""The manual's code blocks, and a reader who types them in."""

import os
import re
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import mkdtemp

from clients import PROGRAMS, tool
from harness.process import CLEAN_ENV, PATIENCE_SECONDS, Command, claimed_port, running
from harness.proxy import Banner
from managed import write_tree
from wrapped import Outcome, User, new_user

ROOT = Path(__file__).parents[2]
FENCE = re.compile(r"\s*(?:```|~~~)+(.*)")


@dataclass(frozen=True)
class Block:
    language: str
    # By their numbers on the page.
    lines: dict[int, str]

    def split(self) -> list["Block"]:
        return [replace(self, lines={number: line}) for number, line in self.lines.items()]


def sections(page: str) -> dict[str, list[Block]]:
    """The blocks under each heading that has any. A paragraph's bold start is a heading too."""
    found: dict[str, list[Block]] = {}
    heading, block = "", None
    for number, line in enumerate(page.splitlines(), 1):
        if fence := FENCE.match(line):
            block = None if block else Block(fence[1], {})
            if block:
                found.setdefault(heading, []).append(block)
        elif block:
            block.lines[number] = line
        elif title := re.match(r"#+ (.+)|\*\*(.+?)\.?\*\*", line):
            heading = title[1] or title[2]
    assert not block, "a fence is not closed"
    return found


class Reader:
    """Each block gets a new home to run in, so no tool's own cache helps it."""

    def __init__(self, user: User, port: int, s3_port: int) -> None:
        self.user = user
        self.url = f"http://127.0.0.1:{port}"
        # All that may differ between the page and what is run.
        self.placeholders = {
            "localhost:7878": f"127.0.0.1:{port}",
            "127.0.0.1:7880": f"127.0.0.1:{s3_port}",
        }
        # What each home holds at first.
        self.files: dict[str, bytes] = {}
        self.server_env = {"RANGECACHE_ALLOW_HOST": "127.0.0.1"}
        self.server = ExitStack()
        self.typed: set[int] = set()
        # The tools' environment comes first, and the tests' own has `hf`.
        path = [user.home / "bin", tool(""), Path(sys.executable).parent, CLEAN_ENV["PATH"]]
        (user.home / "bin").mkdir()
        (user.home / "bin/rangecache").symlink_to(os.environ["RANGECACHE_BIN"])
        # The gateway keeps a recipe that has gone wrong away from the real service.
        user.use_gateway()
        user.env |= {
            "PATH": os.pathsep.join(map(str, path)),
            "no_proxy": "127.0.0.1,localhost",
            "AWS_EC2_METADATA_DISABLED": "true",
            "RANGECACHE_CACHE_DIR": str(user.home / "cache"),
            "RANGECACHE_KEY_FILE": str(user.home / "key"),
            "RANGECACHE_MIN_FREE": "0",
        }
        self.server_env |= {
            "RANGECACHE_LISTEN": f"127.0.0.1:{port}",
            "RANGECACHE_ADMIN_LISTEN": "off",
            "RANGECACHE_CA_FILE": str(user.sites.ca_file),
        }

    def text(self, block: Block) -> str:
        self.typed |= block.lines.keys()
        names = "|".join(map(re.escape, sorted(self.placeholders, key=len, reverse=True)))
        text = "\n".join(block.lines.values())
        return re.sub(names, lambda name: self.placeholders[name[0]], text)

    def serve(self, block: Block) -> None:
        """In another terminal, in place of the server that was there."""
        assert (block.language, len(block.lines)) == ("sh", 1)
        self.server.close()
        banner = Banner(self.user.home / "banner")
        command = ["sh", "-c", f"exec {self.text(block)}"]
        env = {"HOME": str(self.user.home)} | self.user.env | self.server_env
        self.server.enter_context(running(command, banner.path, banner.is_complete, env))

    def run(self, block: Block, python: str | Path = "python") -> Outcome:
        interpreters: dict[str, Command] = {
            "sh": ["sh", "-ec"],
            "python": [python, "-c"],
            "sql": [python, PROGRAMS / "duckdb_sql.py"],
        }
        return self.execute([*interpreters[block.language], self.text(block)])

    def execute(self, command: Command) -> Outcome:
        home = Path(mkdtemp(dir=self.user.home))
        write_tree(home, self.files)
        done = subprocess.run(
            command,
            env={"HOME": str(home)} | self.user.env,
            cwd=home,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=PATIENCE_SECONDS,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return Outcome(done.returncode, done.stdout, done.stderr, home)

    def run_twice(
        self,
        block: Block,
        is_right: Callable[[Outcome], bool],
        sent: Callable[[], int],
        python: str | Path = "python",
    ) -> None:
        """Both runs are right, and the second adds nothing to the bytes that the origin `sent`."""
        assert is_right(self.run(block, python))
        first = sent()
        assert first > 0
        assert is_right(self.run(block, python))
        assert sent() == first


@contextmanager
def new_reader(home: Path) -> Iterator[Reader]:
    with new_user(home) as user, claimed_port() as port, claimed_port() as s3_port:
        reader = Reader(user, port, s3_port)
        with reader.server:
            yield reader
