"""Seeded sequences of reads, sized for a cache of CACHE_SIZE."""

from collections.abc import Iterator
from dataclasses import dataclass
from random import Random

KIB, MIB = 1 << 10, 1 << 20
CACHE_SIZE = 128 * MIB


@dataclass(frozen=True)
class File:
    path: str
    size: int


@dataclass(frozen=True)
class Read:
    file: File
    # None for the whole file.
    span: range | None = None

    @property
    def size(self) -> int:
        return len(self.span) if self.span else self.file.size


def popular(random: Random, files: list[File], count: int) -> list[File]:
    """Draws by Zipf's law, with an exponent of 0.9."""
    return random.choices(files, [rank**-0.9 for rank in range(1, len(files) + 1)], k=count)


def zipf(random: Random) -> Iterator[Read]:
    """Whole files of 32 to 512 KiB, four times the cache in all."""
    files = [File(f"/{n}", random.randint(32 * KIB, 512 * KIB)) for n in range(2000)]
    return map(Read, popular(random, files, 5000))


def video(random: Random) -> Iterator[Read]:
    """Films of 32 MiB, read from the start in steps of 1 MiB until the viewer leaves."""
    films = [File(f"/{n}", 32 * MIB) for n in range(30)]
    for film in popular(random, films, 120):
        watched = min(film.size, int(random.expovariate(4 / film.size)))
        for start in range(0, watched, MIB):
            yield Read(film, range(start, start + MIB))


def scan(random: Random) -> Iterator[Read]:
    """A hot set of 60% of the cache, and as many bytes again in files that are read once."""
    hot = [File(f"/hot-{n}", 256 * KIB) for n in range(307)]
    for turn in range(5):
        yield from map(Read, random.choices(hot, k=600))
        yield from (Read(File(f"/cold-{turn}-{n}", MIB)) for n in range(150))
