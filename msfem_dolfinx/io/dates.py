"""Dates and times of day in a table, in the usual spellings."""

import re
from collections import Counter
from collections.abc import Sequence
from datetime import datetime, timedelta, timezone
from typing import NamedTuple

from ..support.errors import InputError
from .delimited import is_number

# In seconds. A year has 365.25 days.
UNITS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "year": 31_557_600}
ORDERS = ("day-first", "month-first", "year-first")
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
_COMPACT = r"(?:18|19|20)\d\d(?:0[1-9]|1[0-2])(?:(?!00)[0-3]\d(?:T?[0-2]\d(?:[0-5]\d){0,2})?)?"
# Hours east of Greenwich.
_ZONES: dict[str, float] = {"Z": 0, "UTC": 0, "GMT": 0, "BST": 1, "MEZ": 1, "MESZ": 2, "JST": 9}
_ZONES |= {f"{a}E{b}T": k + len(b) for k, a in enumerate("WCE") for b in ("", "S")}
_WINTER = {"N": -3.5, "A": -4, "E": -5, "C": -6, "M": -7, "P": -8, "AK": -9, "H": -10}
_WINTER |= {"AW": 8, "AC": 9.5, "AE": 10, "NZ": 12}
_ZONES |= {f"{a}{b}T": hours + (b == "D") for a, hours in _WINTER.items() for b in "SD"}
_CLOCK, _GAP = r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?", r"""[ _]+|"?[,;|\t] *"?"""
_HALF = r"(?P<half>[AaPp])(?:\.\s?)?[Mm]\.?"
_ZONE = rf"(?P<zone>{'|'.join(_ZONES)})?(?P<shift>[+-]\d\d:\d\d)?"
# Four digits after a space are a shift only if they are one that a place may have.
_SHORT = r"(?P<short>[+-]\d\d(?:\d\d)?| [+-](?:0\d|1[0-4])(?:00|30|45))"
_TAIL = rf"(?:[ \xa0\u202f]?{_HALF})?(?:{_SHORT}| ?{_ZONE}(?<! ))"
# The same, where they have columns of their own.
_EDGE = r'\s,;|"'
_APART = [
    re.compile(rf"[{_EDGE}]+{_HALF}(?![^{_EDGE}])").match,
    re.compile(rf"[{_EDGE}](?=[-+A-Z][\dA-Z]){_ZONE}(?![^{_EDGE}])").search,
]
HAS_CLOCK = re.compile(rf"'{_CLOCK}[^']*' is not")


class Dated(NamedTuple):
    """A table's text with `MARK` for each date, and the dates of each line, counted from 1."""

    text: str
    dates: dict[int, list[re.Match[str]]]


def marked(text: str, expected: bool, by_words: bool = False) -> Dated:
    """Dates count if the middle rows have them. One that stands further right is a title's.

    Args:
        text: The whole file.
        expected: Whether digits without separators may be dates.
        by_words: Whether each word of a date is a column.
    """
    lines = text.split("\n")
    rows = {k: row for k, row in enumerate(lines) if re.match(r"(?!\s*#)\D*\d", row)}
    middle = [*rows.values()][len(rows) // 2 :][:20]
    compact = expected and 2 * sum(bool(_pattern(_COMPACT).search(r)) for r in middle) > len(middle)
    pattern = _pattern(f"{_DAY}|{_COMPACT}" if compact else _DAY)
    if not any(map(pattern.search, middle)):
        return Dated(text, {})
    found = {k: dates for k, row in rows.items() if (dates := list(pattern.finditer(row)))}
    places = {k: re.sub(r"[^,;|\t]+", "x", lines[k][: found[k][0].start()]) for k in found}
    ((usual, count),) = Counter(reversed(places.values())).most_common(1)
    if count < 2 < len(rows):
        return Dated(text, {})
    found = {k: dates for k, dates in found.items() if places[k].count("x") <= usual.count("x")}

    def mark(date: re.Match[str]) -> str:
        if by_words and "\t" not in date.string:
            return str(MARK) + " nan" * (len(date[0].split()) - 1)
        if date.string[: date.start()].count('"') % 2 and '"' not in date[0]:  # it is one cell
            return str(MARK)
        before, after = (gap * bool(gap.strip(" _T")) for gap in date.group("ahead", "gap"))
        return f"{'nan' * bool(before)}{before}{MARK}{after}{'nan' * bool(after)}"

    for k in found:
        lines[k] = pattern.sub(mark, lines[k])
    for k in range(min(found)):  # a logger's serial number, or its count of rows
        lines[k] = "" if is_number(lines[k]) else lines[k]
    return Dated("\n".join(lines), {k + 1: dates for k, dates in found.items()})


def moments(
    dates: Sequence[re.Match[str]], lines: Sequence[int], order: str | None
) -> list[datetime]:
    """The `datetime` of each. Day and month are never guessed."""
    day, readings, failures = dates[0]["day"], {}, list[tuple[int, str]]()
    orders = [*ORDERS[: 1 + bool(re.fullmatch(r"\d\d?[-/]\d\d?[-/]\d+", day))]]
    orders += ORDERS[2:] * bool(re.fullmatch(r"\d\d\D\d\d\D\d\d", day))
    for each in [order] if order else orders:
        found = list[datetime]()
        try:
            found.extend(_moment(date, each, found[-1].year if found else 2000) for date in dates)
            readings[each] = found
        except (ValueError, OverflowError):
            failures.append((len(found), f"line {lines[len(found)]}: {dates[len(found)][0]!r}"))
    if not readings:
        raise InputError(f"{max(failures)[1]} is not a date")
    usual = next(iter(readings.values()))
    if len({moment.tzinfo is None for moment in usual}) > 1:
        raise InputError("some of its dates have a time zone, and others have none")
    ordered = {name: r for name, r in readings.items() if sorted(r) in (r, r[::-1])}
    # A short year seldom comes first. That is a doubt only where it brings the rows far nearer.
    spans = {name: abs(r[-1] - r[0]) * (1 + (name == ORDERS[2])) for name, r in ordered.items()}
    if ordered and min(spans, key=spans.__getitem__) != ORDERS[2]:
        ordered.pop(ORDERS[2], None)
    first, *others = ordered.values() or [usual]
    if differing := [k for r in others for k, moment in enumerate(r) if moment != first[k]]:
        k, choices = differing[0], " or ".join(f'"{name}"' for name in ordered)
        raise InputError(
            f"line {lines[k]}: {dates[k]['day']!r} may be read in several orders. "
            f"Set dates = {choices}"
        )
    return first


def start_of(given: object) -> datetime:
    """From a date, a `datetime` or their ISO text."""
    try:
        return datetime.fromisoformat(str(given))
    except ValueError:
        example = '"2021-02-27" or "2021-02-27 06:30"'
        raise InputError(f"start must be a date such as {example}, not {given!r:.60}") from None


def _pattern(day: str) -> re.Pattern[str]:
    return re.compile(
        rf"(?<![\w.:+/-])(?:(?P<early>{_CLOCK})(?={_GAP}))?(?P<ahead>(?(early)(?:{_GAP})))"
        rf"(?P<day>{day})(?P<gap>(?:(?:T|{_GAP})(?={_CLOCK}))?)"
        rf"(?:(?<!\d)(?P<clock>{_CLOCK}){_TAIL})?(?![\w./:+-])"
    )


def _moment(date: re.Match[str], order: str, near: int) -> datetime:
    """A year of two digits is the one nearest to `near`."""
    given, parts = date.groupdict(), re.findall(r"\d+|[a-z]+", date["day"].lower())
    clock = date["clock"] or date["early"]
    for find in _APART if clock else ():
        if apart := find(date.string, date.end()):
            given |= {key: given[key] or value for key, value in apart.groupdict().items()}
    if len(parts[0]) > 4:
        digits = date["day"].replace("T", "")
        parts = [digits[:4], digits[4:6], digits[6:8] or "1"]
        clock = clock or ":".join(re.findall("..", digits[8:]))
    if named := [part for part in parts if part.isalpha()]:
        month = _MONTHS.index(named[0][:3]) + 1
        day, year = (int(part) for part in parts if part.isdigit())
    elif len(parts[0]) == 4 or (order == ORDERS[2] and len(parts[2]) < 4):
        year, month, day = map(int, [*parts, "1"][:3])
    else:
        day, month, year = map(int, parts)
        day, month = (month, day) if order == ORDERS[1] else (day, month)
    year += 0 if year > 99 else 100 * ((near - year + 49) // 100)
    hours, minutes, seconds = map(float, [*filter(None, (clock or "").split(":")), 0, 0, 0][:3])
    if hours > (12 if given["half"] else 24) or minutes > 59 or seconds > 60:
        raise ValueError(clock)
    if given["half"]:
        hours = hours % 12 + 12 * (given["half"] in "Pp")
    shift = (given["shift"] or given["short"] or "").strip()
    midnight = datetime.fromisoformat(f"{year:04}-{month:02}-{day:02}T00:00{shift}")
    if given["zone"] and not shift:
        midnight = midnight.replace(tzinfo=timezone(timedelta(hours=_ZONES[given["zone"]])))
    return midnight + timedelta(hours=hours, minutes=minutes, seconds=seconds)
