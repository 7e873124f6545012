"""Checks of arguments, with messages that name them."""

import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

from .errors import InputError
from .limits import MAX_REPORTS


class Default(str):
    """A default that can be told from the same word given by the user."""


def positive_number(name: str, value: Any) -> float:
    if not isinstance(value, Real) or isinstance(value, bool) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a finite number above zero, not {value!r}")
    return float(value)


def fraction(name: str, value: Any) -> float:
    if positive_number(name, value) >= 1:
        raise InputError(f"{name} is a fraction and must be under 1, not {value!r}")
    return float(value)


def integer(name: str, value: Any, least: int = 1) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def positive_integers(name: str, values: Any) -> tuple[int, ...]:
    if not isinstance(values, Iterable):
        raise InputError(f"{name} needs one whole number for each axis, not {values!r}")
    return tuple(integer(f"each entry of {name}", value) for value in values)


def instance_or_none(name: str, value: Any, kind: type) -> None:
    if value is not None and not isinstance(value, kind):
        raise InputError(f"{name} must be a {kind.__name__} object or None, not {value!r:.60}")


def one_of(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def output_times(times: Any, end: float) -> list[float]:
    """Those after the start, ascending, and each once."""
    try:
        found = np.unique(np.asarray_chkfinite(times, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"times must be a list of finite numbers, not {times!r:.60}") from None
    if len(found) > MAX_REPORTS:
        raise InputError(f"times has {len(found):,} entries, and the limit is {MAX_REPORTS:,}")
    if len(found) and not end:
        raise InputError("a steady problem has no times: give an end")
    if len(outside := found[(found < 0) | (found > end * (1 + 1e-9))]):
        raise InputError(f"times holds {outside[0]:g}, but the run goes from 0 to {end:g}")
    return found[found > 0].tolist()
