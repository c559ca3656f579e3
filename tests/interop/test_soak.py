"""kill -9 under load, with files damaged between and during the runs.

SOAK_KILLS and SOAK_SEED choose the run. The seed fixes the choices, though not the timing.
"""

import os
import random
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

from clients import run
from harness.nginx import Nginx
from harness.process import wait_until
from stress import MIB, MIXED_SIZES, Load, Server, publish

KILLS = int(os.environ.get("SOAK_KILLS", "10"))
SEED = int(os.environ.get("SOAK_SEED", "1"))

# Smaller than the files, so that eviction is always at work.
FLAGS = ("--max-size", "32MiB", "--scan-min-age", "0s")
MANIFESTS = ["manifest.json", "manifest.copy.json"]


def damage(files: list[Path], rng: random.Random) -> list[str]:
    """Harms one of the files, if there is one, and says how."""
    how, which, where = rng.choice(["flip", "flip", "cut", "delete"]), rng.random(), rng.random()
    bit = 1 << rng.randrange(8)
    # A running server may delete it first.
    with suppress(FileNotFoundError, IndexError):
        path = files[int(which * len(files))]
        with path.open("r+b", buffering=0) as file:
            at = int(where * os.fstat(file.fileno()).st_size)
            if how == "flip":
                os.pwrite(file.fileno(), bytes([os.pread(file.fileno(), 1, at)[0] ^ bit]), at)
            elif how == "cut":
                file.truncate(at)
            else:
                path.unlink()
        return [how]
    return []


def test_soak(nginx: Nginx, server: Server) -> None:
    rng = random.Random(SEED)
    files = publish(nginx, [size + extra for size in MIXED_SIZES for extra in range(3)])
    load = Load(files, SEED)
    harm: Counter[str] = Counter()
    set_aside = 0

    for kill in range(KILLS):
        if kill % 5 == 4:
            with server.launched(*FLAGS):
                time.sleep(rng.uniform(0, 0.04))
            harm["kill while starting"] += 1
        with server.running(*FLAGS), load.on(server, clients=6, kill=True):
            server.wait_until_loaded()
            # Both manifests are whole again by now.
            time.sleep(rng.uniform(0, 0.25))
            harm.update(f"{how} live chunk" for how in damage(server.chunk_files(), rng))
            time.sleep(rng.uniform(0, 0.25))
        set_aside += "starting with an empty one" in server.log()

        index = sorted(path for path in server.cache.glob("index/**/*") if path.is_file())
        small = [rng.choice(MANIFESTS), "directory.uuid", "scans.json", "lock"]
        for kind, victims, chance in [
            *[("chunk", server.chunk_files(), 0.7)] * 3,
            ("index", index, 0.3),
            ("small file", [server.cache / name for name in small], 0.3),
        ]:
            if rng.random() < chance:
                harm.update(f"{how} {kind}" for how in damage(victims, rng))

    def usage() -> tuple[int, int]:
        counted = server.admin("/v1/stats")["directories"][0]["used_bytes"]
        # Directories, the manifests and the other small files are not counted.
        paths = [server.cache / "index", *server.chunk_files()]
        script = 'du --summarize --total --block-size=1 "$@" || true'
        return counted, int(run("sh", "-c", script, "du", *paths).split()[-2])

    def agrees() -> bool:
        counted, found = usage()
        # A file system may add a block or two to a sparse file for its extents.
        return abs(counted - found) <= MIB // 8

    with server.running(*FLAGS):
        wait_until("the scan after a crash", lambda: "scan finished" in server.log())
        print("counted and du after the scan:", usage())
        wait_until("usage to agree with du", agrees)
        server.fetch(files)
        wait_until("usage to agree with du again", agrees)
        print("counted and du after reading everything:", usage())
    print(f"{KILLS} kills, {load.responses:,} responses, {load.bytes_checked:,} bytes checked")
    print(f"index set aside {set_aside} times;", dict(sorted(harm.items())))
    assert load.responses > 0


def test_a_manifest_that_rots_and_still_parses(nginx: Nginx, server: Server) -> None:
    files = publish(nginx, [70_000])
    with server.running():
        server.fetch(files)
    for path in (server.cache / name for name in MANIFESTS):
        sound = path.read_text()
        for field in ('"format": ', '"fingerprint": "', '"cache": "'):
            at = sound.index(field) + len(field)
            path.write_text(sound[:at] + chr(ord(sound[at]) ^ 2) + sound[at + 1 :])
            with server.running():
                server.fetch(files)
            assert path.read_text() == sound
