"""From a file's entries to κ: logarithms, facies and grey levels, and the check of the result."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from ...support import limits
from ...support.errors import InputError
from .images import GREY_TO_COLOUR
from .layout import Entries


def from_logarithms(entries: Entries, base: str) -> np.ndarray:
    """Raise "10" or "e" to each entry."""
    with np.errstate(over="ignore"):
        values = entries.values.astype(np.float64)
        return 10**values if base == "10" else np.exp(values)


def from_facies(entries: Entries, facies: Mapping[Any, float]) -> np.ndarray:
    """Look each entry up in a table whose keys are integers, or colours as "#rrggbb"."""
    table: dict[int, float] = {}
    for key, kappa in facies.items():
        if re.fullmatch(r"#[0-9a-fA-F]{6}", str(key)):
            code = int(key[1:], 16)
            if not entries.coloured:
                if code % GREY_TO_COLOUR:
                    continue  # a colour that a grey image does not use
                code //= GREY_TO_COLOUR
        elif re.fullmatch(r"[-+]?\d{1,15}(\.0*)?", str(key)):
            code = int(float(key)) * (GREY_TO_COLOUR if entries.coloured else 1)
        else:
            raise InputError(f'a key of facies is an integer or a colour "#rrggbb", not {key!r}')
        if table.setdefault(code, _positive(kappa, f"facies {key}")) != kappa:
            raise InputError(f"facies gives two values for {key}")

    values = np.full(entries.values.shape, np.nan)
    for code, kappa in table.items():
        values[entries.values == np.int64(code)] = kappa
    if (unmapped := np.isnan(values)).any():
        show = (lambda code: f"#{code:06x}") if entries.coloured else "{:.10g}".format
        index, missing = _first(unmapped), np.unique(entries.values[unmapped]).tolist()
        raise InputError(
            f"{entries.place(*index)}: {show(entries.values[index].item())} is not in facies. "
            f"Unmapped values: {', '.join(map(show, missing[:10]))}"
            + (f" and {len(missing) - 10} more" if len(missing) > 10 else "")
        )
    return values


def from_levels(entries: Entries, levels: Sequence[float]) -> np.ndarray:
    """Interpolate geometrically between κ for black and κ for white."""
    black, white = (_positive(kappa, "each entry of levels") for kappa in levels)
    if entries.white is None:
        raise InputError("levels needs a grey image of 8 or 16 bits. Use facies for other files")
    brightness = entries.values.astype(np.float64) / entries.white
    inside = (brightness >= 0) & (brightness <= 1)
    _require(inside, entries, lambda value: f"levels needs values from 0 to 1, not {value:g}")
    return black ** (1 - brightness) * white**brightness


def require_positive(values: np.ndarray, entries: Entries, dim: int, mapped: bool) -> None:
    """Check that κ, indexed like the entries it came from, is finite and positive definite."""
    diagonal = values[..., :dim]
    # Reductions first, so that a good memory-mapped field needs no array of its size.
    if not (diagonal.min() > 0 and np.isfinite([values.min(), values.max()]).all()):
        good = np.isfinite(values)
        good[..., :dim] &= diagonal > 0

        def problem(value: float) -> str:
            found = f"the logarithm {value:g} is out of range" if mapped else f"found {value:g}"
            hint = ". If the values are facies or logarithms, set facies or log"
            return f"{found}, and κ must be finite and positive{hint * (value <= 0 and not mapped)}"

        _require(good, entries, problem)
    if values.shape[3] > dim:
        limits.require_memory(2 * values.nbytes, "checking the tensor")
        # Sylvester's criterion, scaled to a unit diagonal so that nothing overflows.
        root = np.sqrt(diagonal)
        pairs = [(0, 1), (0, 2), (1, 2)][: values.shape[3] - dim]
        with np.errstate(all="ignore"):
            r = [
                values[..., dim + n] / root[..., i] / root[..., j] for n, (i, j) in enumerate(pairs)
            ]
            xy, xz, yz = r if dim == 3 else (r[0], np.zeros(()), np.zeros(()))
            good = (xy**2 < 1 - 1e-15) & (1 + 2 * xy * xz * yz - xy**2 - xz**2 - yz**2 > 1e-15)
        if not good.all():
            z, y, x = _first(~good)
            order = "xx, yy, xy" if dim == 2 else "xx, yy, zz, xy, xz, yz"
            raise InputError(
                f"{entries.place(z, y, x, 0)}: the tensor ({order}) = "
                f"({', '.join(f'{value:g}' for value in values[z, y, x])}) is not positive definite"
                + (". For kx, ky, kz in 2D, set column = [0, 1]" if dim == 2 else "")
            )


def _require(good: np.ndarray, entries: Entries, problem: Callable[[float], str]) -> None:
    if not good.all():
        index, count = _first(~good), good.size - np.count_nonzero(good)
        others = f" (the first of {count} bad values)" if count > 1 else ""
        value = float(entries.values[index])
        raise InputError(f"{entries.place(*index)}{others}: {problem(value)}")


def _first(mask: np.ndarray) -> tuple[int, ...]:
    return tuple(int(i) for i in np.unravel_index(mask.argmax(), mask.shape))


def _positive(value: object, what: str) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{what} must be a finite positive number, not {value!r}")
    return float(value)
