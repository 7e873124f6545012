"""A table of values against time, from a CSV file as people save it."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import date, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..problem.schedule import Schedule
from ..support.arguments import one_of
from ..support.errors import InputError, Note, warn
from ..support.parallel import Array
from .dates import HAS_CLOCK, MARK, ORDERS, UNITS, Dated, marked, moments, start_of
from .delimited import Table, bare_name, is_number, parse_table
from .text import read_text, reading

# As in "time_s", "t/h" or "elapsed time".
_TIME = re.compile(r"t ?/.*|(.*[ _])?time([ _/].*)?")


class Series(NamedTuple):
    """A file's values. With a `first` date, its times are the seconds since then."""

    times: Array
    values: Array
    first: datetime | None = None
    notes: Sequence[str] = ()

    def schedule(
        self, between: str, name: str, unit: str | None, start: datetime | None
    ) -> Schedule:
        for note in self.notes:
            warn(note)
        if not (self.first and start and unit):
            return Schedule(self.times, self.values, between, name)
        since = (
            self.first.replace(tzinfo=self.first.tzinfo or start.tzinfo) - start
        ).total_seconds()
        return Schedule((self.times + since) / UNITS[unit], self.values, between, name)


def read_schedule(
    path: str | Path,
    column: int | str | None = None,
    between: str = "linear",
    name: str = "",
    *,
    time: int | str | None = None,
    unit: str | None = None,
    start: str | date | None = None,
    dates: str | None = None,
) -> Schedule:
    """Read a `Schedule`. Titles, headers, any separator, decimal commas and dates are understood.

    Args:
        path: A text file.
        column: The values' name in the header, or their number from 0. It may be left out where
            there are two columns, or where one is called `name`.
        between: As for `Schedule`.
        name: For messages.
        time: The times' name or number. By default they are the column named t or time, or the
            dates, or else the first. It is needed where the file leaves two columns possible.
        unit: That of t, for a file with dates: "second", "minute", "hour", "day" or "year".
        start: The date of t = 0. By default it is the file's earliest.
        dates: "day-first", "month-first" or "year-first", where the file does not settle that.
    """
    series = read_series(Path(path), column, name, time, unit, dates)
    label = f"tables.{name}" if name else str(path)
    return series.schedule(between, label, unit, common_start([series], start))


def common_start(tables: Iterable[Series], start: str | date | None) -> datetime | None:
    """The date of t = 0. Dates without a time zone are taken to be in that of the others."""
    firsts = [start_of(start)] if start else []
    firsts += [table.first for table in tables if table.first]
    zone = next((first.tzinfo for first in firsts if first.tzinfo), None)
    firsts = [first.replace(tzinfo=first.tzinfo or zone) for first in firsts]
    return min(firsts[:1] if start else firsts, default=None)


def read_series(
    path: Path,
    column: int | str | None,
    name: str,
    time: int | str | None,
    unit: str | None,
    order: str | None,
) -> Series:
    """The arguments are those of `read_schedule`."""
    for key, given, choices in (("unit", unit, tuple(UNITS)), ("dates", order, ORDERS)):
        if given is not None:
            one_of(key, given, choices)
    text, wanted = read_text(path), [name or 1 if column is None else column]
    with reading(path), _without_marks():
        table = parse_table((dated := marked(text, unit is not None)).text, wanted=wanted)
        if dated.dates and table.spaced and not table.names:
            table = parse_table(marked(text, unit is not None, by_words=True).text, wanted=wanted)
        rows, names = _columns(table)
        if (width := rows.shape[1]) < 2:
            raise InputError("a table needs two columns, the times and the values")
        chosen = _named(name if column is None else column, names, width)
        dates = np.flatnonzero((rows == MARK).any(axis=0)).tolist()
        times = _time_column(time, names, rows, chosen, dates, unit is not None)
        numeric = np.flatnonzero(~np.isnan(rows[:, : table.widths.max()]).all(axis=0)).tolist()
        if column is None and not chosen:
            chosen = [k for k in numeric if k not in (times, *dates)] or [1]
        if len(chosen) != 1 or chosen[0] in (times, *dates):
            known = ", ".join(map(repr, names or range(width)))
            asked = "" if column is None else f", not {column!r}"
            raise InputError(f"column must pick the values from {known}{asked}")
        _require_aligned(table, chosen[0], max(numeric, default=0))
        if times in dates:
            if unit is None:
                raise InputError('its times are dates, so t needs a unit, such as unit = "day"')
            if time is None:
                _require_no_stray_clock(table, dated)
            return _dated(path, dated, table, rows, times, chosen[0], order)
        if unit and time is None and times in _named("date", names, width):
            raise InputError(
                "its dates are plain numbers, as a spreadsheet counts days. Save them as dates, or "
                "name the column with time if they are t"
            )
        table.require_numbers([times, *chosen])
        t, values = rows[:, times], rows[:, chosen[0]]
        if (missing := ~np.isfinite(t + values)).any():
            raise InputError(
                f"line {table.lines[missing.argmax()]}: a number is missing or infinite"
            )
        _require_rising(t, table.lines, lambda k: f"{t[k]:g}")
    return Series(t, values)


@contextmanager
def _without_marks() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(str(error).replace(str(MARK), "<date>")) from None


def _require_aligned(table: Table, column: int, last: int) -> None:
    """No column after the `last` one holds a number."""
    usual = min(len(table.names) or np.median(table.widths), last + 1)
    if table.spaced and (short := (column < table.widths) & (table.widths < usual)).any():
        raise InputError(
            f"line {table.lines[short.argmax()]} has fewer entries than others, and spaces do "
            "not show which one is missing. Write NA for it"
        )


def _require_no_stray_clock(table: Table, dated: Dated) -> None:
    clocks = [text for text in table.texts.values() if HAS_CLOCK.search(text)]
    if clocks and not any(d["clock"] or d["early"] for row in dated.dates.values() for d in row):
        raise InputError(
            f"{clocks[0].partition(':')[0]} has a time of day, but not beside the date. "
            "Move it there, or name the dates with time to leave it out"
        )


def _columns(table: Table) -> tuple[Array, list[str]]:
    """With NaN where a row is short. An index from pandas comes last, if it may be the times."""
    width = int(table.widths.max())
    rows = np.full((len(table.widths), width), np.nan)
    rows[np.arange(width) < table.widths[:, None]] = table.values
    # A capital T is more often a temperature.
    timed = any(bare_name(name) == "time" or re.match(r"t\b", name) for name in table.names)
    if table.labels and all(map(is_number, table.labels)) and not (timed and width > 1):
        index = np.array(table.labels, dtype=float)
        if MARK in rows and MARK in index:
            raise InputError("its first column has dates but no name, and is not the only one")
        certain = width == 1 or any("." in label for label in table.labels) or MARK in index
        if MARK not in rows and (certain or (np.diff(index) != 1).any()):
            names = [*(table.names or "?" * width), "time" if certain else "index"]
            return np.column_stack([rows, index]), names
    return rows, list(table.names)


def _dated(
    path: Path, dated: Dated, table: Table, rows: Array, times: int, column: int, order: str | None
) -> Series:
    """A measured series: it may have gaps, and its newest row may come first."""
    values, lines = rows[:, column], table.lines
    if text := table.texts.get(column):
        raise InputError(text)
    if np.isinf(values).any():
        raise InputError(f"line {lines[np.isinf(values).argmax()]}: the value is infinite")
    known = ~np.isnan(values)
    if (undated := known & (rows[:, times] != MARK)).any():
        raise InputError(
            f"line {lines[undated.argmax()]}: it has a value, but no date like the rest"
        )
    if not known.any():
        raise InputError("it has no values")
    notes = []
    if len(gaps := lines[~known & (rows[:, times] == MARK)]):
        notes = [
            Note(f"{path}: {len(gaps)} row(s) without a value are left out, as line {gaps[0]}")
        ]
    values, lines = values[known], lines[known]
    before = (rows[known, :times] == MARK).sum(axis=1)
    found = [dated.dates[line][k] for line, k in zip(lines.tolist(), before.tolist(), strict=True)]
    dates = moments(found, lines.tolist(), order)
    turn = slice(None, None, -1 if dates[-1] < dates[0] else 1)
    first = dates[turn][0]
    seconds = np.array([(each - first).total_seconds() for each in dates[turn]])
    _require_rising(seconds, lines[turn], lambda k: found[turn][k][0])
    return Series(seconds, values[turn], first, notes)


def _require_rising(t: Array, lines: np.ndarray, shown: Callable[[int], str]) -> None:
    if (falls := np.diff(t) <= 0).any():
        k = int(falls.argmax())
        raise InputError(
            f"line {lines[k + 1]}: t must rise, but is {shown(k + 1)} after {shown(k)}. "
            'For values that jump, use between = "step"'
        )


def _named(wanted: int | str, names: Sequence[str], width: int) -> list[int]:
    """The columns of this name or number. Letter case counts only to tell t from T."""
    if isinstance(wanted, int):
        return [wanted] if 0 <= wanted < width else []
    alike = [k for k, n in enumerate(names) if wanted.casefold() in (bare_name(n), n.casefold())]
    return [k for k in alike if names[k].startswith(wanted)] or alike


def _time_column(
    time: int | str | None,
    names: Sequence[str],
    rows: Array,
    values: list[int],
    dates: list[int],
    has_unit: bool,
) -> int:
    """`values` are the columns that are named as such, and `dates` those that hold dates."""
    count, width = rows.shape
    heads = {k: bare_name(name) for k, name in enumerate(names) if k not in values}
    heads = {k: head for k, head in heads.items() if not (dates and np.isnan(rows[:, k]).all())}
    # A capital T is more often a temperature, so it is the last resort.
    capital = [k for k in heads if re.match(r"T(?![^\W_])", names[k].strip())]
    heads = {k: head for k, head in heads.items() if k not in capital}
    named = [k for k, head in heads.items() if head in ("t", "time")]
    named += [k for k, head in heads.items() if _TIME.fullmatch(head) and width > 2]
    rising = [k for k in range(width) if k not in values and (np.diff(rows[:, k]) > 0).all()]
    if time is not None:
        found = _named(time, names, width)
    elif dates and has_unit:
        found = sorted({*dates, *(k for k in named if heads[k] in ("t", "time"))})
    elif named:
        found = named[:1]
    elif names[-1:] == ["index"] and rising:
        found = rising
    elif 0 not in rising:
        found = [k for k in capital if k in rising and not dates][:1] or dates[:1] or [0]
    else:  # the first column may only count the rows
        counts = width > 2 and np.ptp(rows[:, 0] - np.arange(count)) == 0
        found = rising if counts else [0]
    if len(found) != 1:
        labels = [*names, *range(len(names), width)]
        known = ", ".join(repr(labels[k]) for k in found or range(width))
        asked = "" if time is None else f", not {time!r}"
        raise InputError(f"time must pick the column of the times from {known}{asked}")
    return found[0]
