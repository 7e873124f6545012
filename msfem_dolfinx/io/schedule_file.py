"""A table of values against time, from a CSV file as people save it."""

import re
from pathlib import Path

import numpy as np

from ..problem.schedule import Schedule
from ..support.errors import InputError
from .delimited import bare_name, parse_table
from .text import read_text, reading

# As in "time_s", "t/h" or "elapsed time".
_TIME = re.compile(r"t ?/.*|(.*[ _])?time([ _/].*)?")


def read_schedule(
    path: str | Path, column: int | str | None = None, between: str = "linear", name: str = ""
) -> Schedule:
    """Read a `Schedule`. Titles, headers, any separator and decimal commas are understood.

    Args:
        path: A text file. Its times are the column named t or time, or else the first.
        column: The values' name in the header, or their number from 0. It may be left out where
            there are two columns, or where one is called `name`.
        between: As for `Schedule`.
        name: For messages.
    """
    text = read_text(path)
    with reading(Path(path)):
        table = parse_table(text, wanted=[name or 1 if column is None else column])
        width = int(table.widths.max())
        if width < 2:
            raise InputError("a table needs two columns, the times and the values")
        rows = np.full((len(table.widths), width), np.nan)
        rows[np.arange(width) < table.widths[:, None]] = table.values
        heads = list(map(bare_name, table.names))
        named = [k for k, head in enumerate(heads) if head in ("t", "time")]
        named += [k for k, head in enumerate(heads) if _TIME.fullmatch(head) and width > 2]
        times = named[0] if named else 0
        others = [k for k in range(width) if k != times and not np.isnan(rows[:, k]).all()]
        wanted = name if column is None else column
        if isinstance(wanted, int):
            chosen = [wanted] if 0 <= wanted < width else []
        else:
            chosen = [
                k
                for k, head in enumerate(heads)
                if wanted.casefold() in (head, table.names[k].casefold())
            ]
        if column is None and not chosen:
            chosen = others or [1]
        if len(chosen) != 1 or chosen == [times]:
            known = ", ".join(map(repr, table.names or range(width)))
            asked = "" if column is None else f", not {column!r}"
            raise InputError(f"column must pick the values from {known}{asked}")
        table.require_numbers([times, *chosen])
        t, values = rows[:, times], rows[:, chosen[0]]
        if (missing := ~np.isfinite(t + values)).any():
            raise InputError(
                f"line {table.lines[missing.argmax()]}: a number is missing or infinite"
            )
        if (falls := np.diff(t) <= 0).any():
            k = falls.argmax()
            raise InputError(
                f"line {table.lines[k + 1]}: t must rise, but is {t[k + 1]:g} after {t[k]:g}. "
                'For values that jump, use between = "step"'
            )
    return Schedule(t, values, between, f"tables.{name}" if name else str(path))
