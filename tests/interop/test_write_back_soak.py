"""kill -9 during writes and uploads, while the origin comes and goes and the disk fills.

SOAK_KILLS and SOAK_SEED choose the run. The seed fixes the choices, though not the timing.
"""

import os
import random
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPException
from itertools import count
from pathlib import Path
from threading import Event

import pytest

from disks import fill, small_disk
from harness.nginx import Nginx
from scripted import fetch
from stress import MIB, Server
from writes import WRITE_BACK, overlaid, run_dav, uploads, url

KILLS = int(os.environ.get("SOAK_KILLS", "10"))
SEED = int(os.environ.get("SOAK_SEED", "1"))
WRITERS = 3
CHECK_EVERY = 5
SIZES = [1, 5000, 70_000, 300_000, MIB]

# None stands for no object.
State = bytes | None


@pytest.fixture
def nginx(tmp_path: Path) -> Iterator[Nginx]:
    with run_dav(tmp_path / "nginx") as dav:
        yield dav


class Writer:
    """The only writer of its paths, so it knows what each may hold.

    That is one state, and one more for each write since whose answer was cut off.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self.rng = random.Random()
        self.possible: dict[str, set[State]] = {}
        self.history: dict[str, list[str]] = {}
        self.tally: Counter[str] = Counter()
        self.serial = count(1)

    def work(self, server: Server, killed: Event, seed: int) -> None:
        self.rng.seed(seed)
        try:
            while not killed.is_set():
                self.step(server)
        except (OSError, HTTPException):
            if not killed.is_set():
                raise

    def step(self, server: Server) -> None:
        rng, serial = self.rng, next(self.serial)
        method = rng.choice(["PUT", "PUT", "PUT", "PATCH", "PATCH", "DELETE", "GET", "GET"])
        # A path that is written once has no later write to hide a loss.
        once = method == "PUT" and rng.random() < 0.4
        name = f"{self.name}-once-{serial}" if once else f"{self.name}-{rng.randrange(3)}"
        before = self.possible.setdefault(name, {None})
        history = self.history.setdefault(name, [])
        if method == "GET":
            answer = fetch(url(server, name))
            history.append(f"GET {answer.status} {len(answer.body)}")
            assert answer.status in (200, 404, 502, 504), self.story(name)
            if answer.status < 500:
                self.expect(name, None if answer.status == 404 else answer.body)
                self.tally["reads checked"] += 1
            return

        # nginx's ETag tells versions of one second apart only by size, so sizes do not repeat.
        body = rng.randbytes(rng.choice(SIZES) + serial)
        headers = {}
        after: set[State] = {body if method == "PUT" else None}
        if method == "PATCH":
            if len(before) > 1 or not (old := next(iter(before))):
                return
            at = rng.randint(max(0, len(old) - len(body) + 1), len(old))
            headers["Content-Range"] = f"bytes {at}-{at + len(body) - 1}/*"
            after = {overlaid(old, at, body)}
        history.append(f"{time.time():.2f} {method} {[state and len(state) for state in after]}")
        self.possible[name] = before | after
        self.tally["cut off"] += 1
        answer = fetch(url(server, name), headers, method, None if method == "DELETE" else body)
        self.tally["cut off"] -= 1
        history.append(str(answer.status))
        self.tally[f"{method} {answer.status}"] += 1
        self.possible[name] = after if answer.status == 202 else before
        # A patch needs its object to be cached or reachable.
        refusals = {"PUT": [], "PATCH": [502, 504], "DELETE": [404] * (None in before)}
        assert answer.status in [202, 507, *refusals[method]], self.story(name)

    def story(self, name: str) -> str:
        return f"{name}: {', '.join(self.history[name][-20:])}"

    def expect(self, name: str, found: State) -> None:
        right = found in self.possible[name]
        assert right, f"found {found and len(found)} bytes in {self.story(name)}"
        self.possible[name] = {found}

    def check(self, origin: Path) -> None:
        for name in list(self.possible):
            file = origin / name
            found = file.read_bytes() if file.exists() else None
            self.expect(name, found)
            self.tally["files compared"] += found is not None
            self.tally["bytes compared"] += len(found or b"")
            if "once" in name:
                del self.possible[name]
                file.unlink(missing_ok=True)


def test_no_accepted_write_is_lost(tmp_path: Path, nginx: Nginx, server: Server) -> None:
    rng = random.Random(SEED)
    writers = [Writer(f"w{number}") for number in range(WRITERS)]
    tally: Counter[str] = Counter()

    def upset(disk: Path) -> None:
        event = rng.choice(["origin stop", "origin start", "disk fill", "disk free", "disk free"])
        tally[event] += 1
        if event == "origin stop":
            nginx.stop()
        elif event == "origin start":
            nginx.start()
        elif event == "disk fill":
            fill(disk)
        else:
            (disk / "filler").unlink(missing_ok=True)

    with small_disk(tmp_path / "disk") as disk, ThreadPoolExecutor(WRITERS) as pool:
        server.cache = disk / "cache"
        for kill in range(1, KILLS + 1):
            killed = Event()
            with server.running(*WRITE_BACK):
                work = [pool.submit(w.work, server, killed, rng.getrandbits(64)) for w in writers]
                try:
                    for _ in range(2):
                        time.sleep(rng.uniform(0, 0.15))
                        upset(disk)
                    time.sleep(rng.uniform(0, 0.15))
                finally:
                    killed.set()
                assert server.process.poll() is None, "it ended by itself"
                server.process.kill()
                for writer in work:
                    writer.result()
            if kill % CHECK_EVERY == 0 or kill == KILLS:
                nginx.start()
                (disk / "filler").unlink(missing_ok=True)
                with server.running(*WRITE_BACK):
                    # With no other writer, nothing may be parked.
                    uploads(server, "wait")
                    for each in writers:
                        each.check(nginx.files)
                    assert server.admin("/v1/stats")["uploads"]["dirty_bytes"] == 0
    tally = sum((writer.tally for writer in writers), tally)
    print(f"{KILLS} kills;", dict(sorted(tally.items())))
    assert tally["files compared"] > 0
