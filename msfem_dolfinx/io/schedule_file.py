"""A table of values against time, from a CSV file as people save it."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..problem.schedule import Schedule
from ..support.errors import InputError
from ..support.parallel import Array
from .delimited import bare_name, parse_table
from .text import read_text, reading

# As in "time_s", "t/h" or "elapsed time".
_TIME = re.compile(r"t ?/.*|(.*[ _])?time([ _/].*)?")


def read_schedule(
    path: str | Path,
    column: int | str | None = None,
    between: str = "linear",
    name: str = "",
    *,
    time: int | str | None = None,
) -> Schedule:
    """Read a `Schedule`. Titles, headers, any separator and decimal commas are understood.

    Args:
        path: A text file.
        column: The values' name in the header, or their number from 0. It may be left out where
            there are two columns, or where one is called `name`.
        between: As for `Schedule`.
        name: For messages.
        time: The times' name or number. By default they are the column named t or time, or else
            the first. It is needed where the header and the numbers leave two columns possible.
    """
    text = read_text(path)
    with reading(Path(path)):
        wanted = name if column is None else column
        table = parse_table(text, wanted=[name or 1 if column is None else column])
        width = int(table.widths.max())
        if width < 2:
            raise InputError("a table needs two columns, the times and the values")
        rows = np.full((len(table.widths), width), np.nan)
        rows[np.arange(width) < table.widths[:, None]] = table.values
        chosen = _named(wanted, table.names, width)
        times = _time_column(time, table.names, rows, chosen)
        others = [k for k in range(width) if k != times and not np.isnan(rows[:, k]).all()]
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


def _named(wanted: int | str, names: Sequence[str], width: int) -> list[int]:
    """The columns of this name or number. Letter case counts only to tell t from T."""
    if isinstance(wanted, int):
        return [wanted] if 0 <= wanted < width else []
    alike = [k for k, n in enumerate(names) if wanted.casefold() in (bare_name(n), n.casefold())]
    return [k for k in alike if names[k].startswith(wanted)] or alike


def _time_column(
    time: int | str | None, names: Sequence[str], rows: Array, values: list[int]
) -> int:
    """`values` are the columns that are named as such."""
    count, width = rows.shape
    heads = {k: bare_name(name) for k, name in enumerate(names) if k not in values}
    # A capital T is more often a temperature, so it is the last resort.
    capital = [k for k in heads if re.match(r"T(?![^\W_])", names[k].strip())]
    heads = {k: head for k, head in heads.items() if k not in capital}
    named = [k for k, head in heads.items() if head in ("t", "time")]
    named += [k for k, head in heads.items() if _TIME.fullmatch(head) and width > 2]
    rising = [k for k in range(width) if k not in values and (np.diff(rows[:, k]) > 0).all()]
    if time is not None:
        found = _named(time, names, width)
    elif named:
        found = named[:1]
    elif 0 not in rising:
        found = [k for k in capital if k in rising][:1] or [0]
    else:  # the first column may only count the rows
        found = rising if width > 2 and np.ptp(rows[:, 0] - np.arange(count)) == 0 else [0]
    if len(found) != 1:
        labels = [*names, *range(len(names), width)]
        known = ", ".join(repr(labels[k]) for k in found or range(width))
        asked = "" if time is None else f", not {time!r}"
        raise InputError(f"time must pick the column of the times from {known}{asked}")
    return found[0]
