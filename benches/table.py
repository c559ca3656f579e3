"""Figures as Markdown."""

from collections.abc import Mapping


def mib(count: float) -> str:
    return f"{count / (1 << 20):,.0f} MiB"


def milliseconds(seconds: float) -> str:
    return f"{seconds * 1e3:,.2f} ms"


def print_table(title: str, columns: Mapping[str, Mapping[str, str]]) -> None:
    """Each column maps the names of the rows to its cells."""
    rows = dict.fromkeys(row for column in columns.values() for row in column)
    lines = [[title, *columns], ["---", *("---:" for _ in columns)]]
    lines += [[row, *(column.get(row, "") for column in columns.values())] for row in rows]
    print(*(f"| {' | '.join(line)} |" for line in lines), sep="\n", end="\n\n", flush=True)
