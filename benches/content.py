"""The bytes of every file whose body is checked. Each is a function of its offset alone."""

from collections.abc import Iterator
from pathlib import Path
from random import Random

from .client import Client

# A prime, so that a block served from the wrong place does not match.
PERIOD = 1_000_003
PIECE = 256 << 10
PATTERN = Random(1).randbytes(PERIOD) * 2


def pieces(span: range, most: int = PIECE) -> Iterator[memoryview]:
    for start in span[::most]:
        yield memoryview(PATTERN)[start % PERIOD :][: min(most, span.stop - start)]


def write_file(path: Path, size: int) -> None:
    with path.open("wb") as file:
        file.writelines(pieces(range(size)))


def check(client: Client, path: str, wanted: int | range) -> None:
    """Reads a range, or the whole of a file of the given size, and compares every byte."""
    span = wanted if isinstance(wanted, range) else range(wanted)
    response = client.get(path, span if span is wanted else None)
    offset = span.start
    while piece := response.read(PIECE):
        if not PATTERN.startswith(piece, offset % PERIOD):
            raise RuntimeError(f"{path} has wrong bytes after offset {offset}")
        offset += len(piece)
    if offset != span.stop:
        raise RuntimeError(f"{path} ended at {offset}, not {span.stop}")


def scattered(size: int, length: int, count: int) -> list[range]:
    """Unaligned ranges in no order, one from each equal part of the file so that none overlap."""
    random, part = Random(1), size // count
    order = random.sample(range(count), count)
    starts = [number * part + random.randrange(part - length) for number in order]
    return [range(start, start + length) for start in starts]
