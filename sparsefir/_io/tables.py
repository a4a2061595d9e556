"""Tables in plain text."""

from collections.abc import Iterable, Sequence

from tabulate import tabulate


def text_table(header: Sequence[str], rows: Iterable[Sequence[str]], align: str = "left") -> str:
    """Return aligned columns of cells that are already text. `align` is "left" or "right"."""
    lines = [list(header), *map(list, rows)] if header else list(map(list, rows))
    return tabulate(lines, tablefmt="plain", disable_numparse=True, stralign=align)
