"""A simulated cache that fetches and evicts whole objects, least recently used first."""

from collections import OrderedDict
from collections.abc import Iterable

from .workloads import File, Read


def bytes_fetched(reads: Iterable[Read], capacity: int) -> int:
    held: OrderedDict[File, None] = OrderedDict()
    used = fetched = 0
    for read in reads:
        if read.file not in held:
            held[read.file] = None
            used += read.file.size
            fetched += read.file.size
        held.move_to_end(read.file)
        while used > capacity:
            used -= held.popitem(last=False)[0].size
    return fetched
