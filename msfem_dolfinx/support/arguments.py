"""Checks of arguments, with messages that name them."""

import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any

from .errors import InputError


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
