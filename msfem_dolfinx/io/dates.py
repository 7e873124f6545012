"""Dates and times of day in a table, in the usual spellings."""

import re
from collections import Counter
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from ..support.errors import InputError

# In seconds. A year has 365.25 days.
UNITS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "year": 31_557_600}
ORDERS = ("day-first", "month-first")
# It stands for each date while the table's numbers are read.
MARK = -7e77

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = rf"(?i:{'|'.join(_MONTHS)})[a-zA-Z]*\.?"
_DAY = (
    r"\d{4}-\d\d?(?:-\d\d?)?|\d{4}/\d\d?/\d\d?|\d{4}\.\d\d?\.\d\d?|\d\d?-\d\d?-\d{4}"
    r"|\d\d?/\d\d?/(?:\d\d){1,2}|\d\d?\.\d\d?\.(?:\d\d){1,2}"
    rf"|\d\d?[- ./]+{_MONTH}[- /]+(?:\d\d){{1,2}}|{_MONTH} \d\d?,? \d{{4}}"
)
# Without separators it could be a number, so it counts only where dates are expected.
_COMPACT = r"|(?:18|19|20)\d\d[01]\d[0-3]\d(?:[0-2]\d(?:[0-5]\d){0,2})?"
_CLOCK = (
    r"""(?:(?P<gap>T|[ _]+|"?[,;|\t] *"?)(?P<clock>\d\d?:\d\d(?::\d\d(?:\.\d+)?)?)"""
    r"(?: ?(?P<half>[AaPp])\.?[Mm]\.?)?(?: ?(?P<offset>Z|UTC|GMT)?(?P<shift>[+-]\d\d:\d\d)?"
    r"(?<! )|(?P<short>[+-]\d\d(?:\d\d)?)))?"
)
_ZONE = re.compile(r"\b(?:[A-Z]{1,2}[SD]T|[CEW]ET|GMT)\b")
_SUMMER = re.compile(r"\w+DT|[CEW]EST|BST")


class Dated(NamedTuple):
    """A table's text with `MARK` for each date, and the dates of each line, counted from 1."""

    text: str
    dates: dict[int, list[re.Match[str]]]


def marked(text: str, compact: bool) -> Dated:
    """Dates count if the middle rows have them. One that stands further right is a title's."""
    pattern, lines = _pattern(compact), text.split("\n")
    rows = {k: row for k, row in enumerate(lines) if re.match(r"(?!\s*#)\D*\d", row)}
    if not any(map(pattern.search, [*rows.values()][len(rows) // 2 :][:20])):
        return Dated(text, {})
    found = {k: dates for k, row in rows.items() if (dates := list(pattern.finditer(row)))}
    places = {k: re.sub(r"[^,;|\t]+", "x", lines[k][: found[k][0].start()]) for k in found}
    ((usual, count),) = Counter(reversed(places.values())).most_common(1)
    if count < 2 < len(rows):
        return Dated(text, {})
    found = {k: dates for k, dates in found.items() if places[k].count("x") <= usual.count("x")}

    def mark(date: re.Match[str]) -> str:
        own_column = (gap := date["gap"] or "").strip(" _T")
        return f"{MARK}{gap}nan" if own_column else str(MARK)

    for k in found:
        lines[k] = pattern.sub(mark, lines[k])
    return Dated("\n".join(lines), {k + 1: dates for k, dates in found.items()})


def moments(
    dates: Sequence[re.Match[str]], lines: Sequence[int], order: str | None
) -> list[datetime]:
    """The `datetime` of each. Day and month are never guessed."""
    readings, failures = [], list[tuple[int, str]]()
    open_order = not order and re.fullmatch(r"\d\d?[-/]\d\d?[-/]\d+", dates[0]["day"])
    for each in ORDERS if open_order else [order or ORDERS[0]]:
        found = list[datetime]()
        try:
            found.extend(_moment(date, each) for date in dates)
            readings.append(found)
        except (ValueError, OverflowError):
            failures.append((len(found), f"line {lines[len(found)]}: {dates[len(found)][0]!r}"))
    if not readings:
        raise InputError(f"{max(failures)[1]} is not a date")
    if len({moment.tzinfo is None for moment in readings[0]}) > 1:
        raise InputError("some of its dates have a time zone, and others have none")
    ordered = [r for r in readings if sorted(r) in (r, r[::-1])] or readings[:1]
    if ordered[0] != ordered[-1]:
        k = next(k for k, pair in enumerate(zip(*ordered, strict=True)) if pair[0] != pair[1])
        raise InputError(
            f"line {lines[k]}: {dates[k]['day']!r} may have the day or the month first. "
            'Set dates = "day-first" or "month-first"'
        )
    # A zone's name matters only where the clocks change within the table.
    zones = [_ZONE.search(date.string, date.end()) for date in dates]
    summer = [bool(zone and _SUMMER.fullmatch(zone[0])) for zone in zones]
    if any(summer) and not all(summer) and ordered[0][0].tzinfo is None:
        return [m - timedelta(hours=s - summer[0]) for m, s in zip(ordered[0], summer, strict=True)]
    return ordered[0]


def start_of(given: object) -> datetime:
    """From a date, a `datetime` or their ISO text."""
    try:
        return datetime.fromisoformat(str(given))
    except ValueError:
        example = '"2021-02-27" or "2021-02-27 06:30"'
        raise InputError(f"start must be a date such as {example}, not {given!r:.60}") from None


def _pattern(compact: bool) -> re.Pattern[str]:
    return re.compile(rf"(?<![\w.+/-])(?P<day>{_DAY}{_COMPACT * compact}){_CLOCK}(?![\w./:+-])")


def _moment(date: re.Match[str], order: str) -> datetime:
    parts, clock = re.findall(r"\d+|[a-z]+", date["day"].lower()), date["clock"]
    if len(parts) == 1:
        digits = parts[0]
        parts = [digits[:4], digits[4:6], digits[6:8]]
        clock = clock or ":".join(re.findall("..", digits[8:]))
    if named := [part for part in parts if part.isalpha()]:
        month = _MONTHS.index(named[0][:3]) + 1
        day, year = (int(part) for part in parts if part.isdigit())
    elif len(parts[0]) == 4:
        year, month, day = map(int, [*parts, "1"][:3])
    else:
        day, month, year = map(int, parts)
        day, month = (day, month) if order == ORDERS[0] else (month, day)
    year += 0 if year > 99 else 2000 if year < 69 else 1900  # as POSIX has it
    hours, minutes, seconds = map(float, [*filter(None, (clock or "").split(":")), 0, 0, 0][:3])
    if hours > (12 if date["half"] else 24) or minutes > 59 or seconds > 60:
        raise ValueError(clock)
    if date["half"]:
        hours = hours % 12 + 12 * (date["half"] in "Pp")
    zone = date["shift"] or date["short"] or ("Z" if date["offset"] else "")
    midnight = datetime.fromisoformat(f"{year:04}-{month:02}-{day:02}T00:00{zone}")
    return midnight + timedelta(hours=hours, minutes=minutes, seconds=seconds)
