"""From a file's entries to κ: logarithms, facies and grey levels, and the check of the result.

Cells that are not `active` may hold anything.
"""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from ...support import limits
from ...support.errors import InputError
from ...support.parallel import Array, Indices, Mask
from .layout import Entries
from .picture import TRANSPARENT


def matching(entries: Entries, values: Iterable[float]) -> Mask:
    """Which entries equal one of the values, at the precision of the file."""
    found = np.zeros(entries.values.shape, dtype=bool)
    for value in values:
        with np.errstate(over="ignore"):
            exact = entries.values.dtype.type if entries.values.dtype.kind == "f" else np.float64
            found |= (
                np.isnan(entries.values) if math.isnan(value) else entries.values == exact(value)
            )
    return found


def codes_of(entries: Entries, keys: Iterable[Any], option: str) -> dict[Any, list[float]]:
    """The entries that each key stands for. A key is a number, "nan" or a colour "#rrggbb"."""
    deep = entries.white == 65535
    grey = (0x100010001 if deep else 0x10101) if entries.coloured else 1
    # A program that widens 8 bits to 16 repeats each byte.
    widened = deep and not entries.coloured and not (entries.values % 257).any()
    found: dict[Any, list[float]] = {}
    for key in keys:
        if re.fullmatch(r"#([0-9a-fA-F]{6}){1,2}", text := str(key)):
            digits = len(text) // 3
            parts = [int(text[i : i + digits], 16) for i in range(1, len(text), digits)]
            parts = [part * (257 if deep and digits == 2 else 1) for part in parts]
            if entries.coloured:
                found[key] = [int(np.polyval(parts, 65536 if deep else 256))]
            else:  # a grey image does not use the other colours
                found[key] = [parts[0]] * (len(set(parts)) == 1)
        elif re.fullmatch(r"[-+]?\d{1,15}(\.0*)?", text):
            found[key] = [float(text) * grey] + [float(text) * 257] * (
                widened and float(text) < 256
            )
        elif option == "inactive" and re.fullmatch(r"nan|[-+]?(inf|\d*\.?\d+(e[-+]?\d+)?)", text):
            found[key] = [float(text)]
        else:
            kind = "an integer" if option == "facies" else "a number"
            raise InputError(f'a key of {option} is {kind} or a colour "#rrggbb", not {key!r}')
    return found


def require_data(entries: Entries, missing: Mask) -> None:
    """Refuse the entries that mark a cell without a value."""

    def problem(value: float) -> str:
        cure = "Set from_file = true to leave such cells out of the mesh"
        if value == TRANSPARENT and entries.values.dtype.kind == "i":
            return f"the pixel is transparent, so it has no colour. {cure}"
        listed = '"nan"' if math.isnan(value) else repr(value).removesuffix(".0")
        return f"found {value:g}, which marks a missing value. {cure}, or inactive = [{listed}]"

    _require(~missing, entries, problem)


def from_logarithms(entries: Entries, base: str) -> np.ndarray:
    """Raise "10" or "e" to each entry."""
    with np.errstate(over="ignore"):
        values = entries.values.astype(np.float64)
        return 10**values if base == "10" else np.exp(values)


def from_facies(entries: Entries, facies: Mapping[Any, Any], dim: int) -> tuple[Array, Indices]:
    """Look each entry up in a table of numbers or tensors. Also returns its row there, or -1."""
    tensors = {key: _tensor(kappa, f"facies {key}", dim) for key, kappa in facies.items()}
    width = max(map(len, tensors.values()), default=1)
    if width > 1 and entries.values.shape[3] > 1:
        raise InputError("a facies with a tensor needs a file with one entry for each cell")
    table, owners = np.full((len(facies) + 1, width), np.nan), dict[float, int]()
    for row, (key, codes) in enumerate(codes_of(entries, facies, "facies").items()):
        tensor = tensors[key] * min(dim, width) if len(tensors[key]) == 1 else tensors[key]
        table[row] = tensor + [0.0] * (width - len(tensor))
        if any((table[owners.setdefault(code, row)] != table[row]).any() for code in codes):
            raise InputError(f"facies gives two values for {key}")

    limits.require_memory(16 * width * entries.values.size, "the field")
    rows = np.full(entries.values.shape, -1, np.min_scalar_type(-len(table)))
    for code, row in owners.items():
        rows[entries.values == np.int64(code)] = row
    if (unmapped := _counted(rows < 0, entries)).any():
        digits = 12 if entries.white == 65535 else 6
        show = (lambda code: f"#{code:0{digits}x}") if entries.coloured else "{:.10g}".format
        index, missing = _first(unmapped), np.unique(entries.values[unmapped]).tolist()
        raise InputError(
            f"{entries.place(*index)}: {show(entries.values[index].item())} is not in facies. "
            f"Unmapped values: {', '.join(map(show, missing[:10]))}"
            + (f" and {len(missing) - 10} more" if len(missing) > 10 else "")
            + ". Those in inactive need none, and are left out of the mesh"
        )
    return table[rows].reshape(*rows.shape[:3], -1), rows


def from_levels(entries: Entries, levels: Sequence[float]) -> np.ndarray:
    """Interpolate geometrically between κ for black and κ for white."""
    black, white = (_positive(kappa, "each entry of levels") for kappa in levels)
    if entries.white is None:
        raise InputError("levels needs a grey image of 8 or 16 bits. Use facies for other files")
    brightness = entries.values.astype(np.float64) / entries.white
    inside = (brightness >= 0) & (brightness <= 1)
    _require(inside, entries, lambda value: f"levels needs values from 0 to 1, not {value:g}")
    brightness[~inside] = 0.0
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
            if value == 0:
                hint += ". To leave such cells out of the mesh, set inactive = [0] or from_file"
            return f"{found}, and κ must be finite and positive{hint * (value <= 0 and not mapped)}"

        _require(good, entries, problem)
    if values.shape[3] > dim:
        limits.require_memory(2 * values.nbytes, "checking the tensor")
        # Sylvester's criterion, scaled to a unit diagonal so that nothing overflows.
        root = np.sqrt(abs(diagonal))
        pairs = [(0, 1), (0, 2), (1, 2)][: values.shape[3] - dim]
        with np.errstate(all="ignore"):
            r = [
                values[..., dim + n] / root[..., i] / root[..., j] for n, (i, j) in enumerate(pairs)
            ]
            xy, xz, yz = r if dim == 3 else (r[0], np.zeros(()), np.zeros(()))
            good = (xy**2 < 1 - 1e-15) & (1 + 2 * xy * xz * yz - xy**2 - xz**2 - yz**2 > 1e-15)
        if (bad := _counted(~good[..., None], entries)).any():
            z, y, x, _ = _first(bad)
            order = "xx, yy, xy" if dim == 2 else "xx, yy, zz, xy, xz, yz"
            raise InputError(
                f"{entries.place(z, y, x, 0)}: the tensor ({order}) = "
                f"({', '.join(f'{value:g}' for value in values[z, y, x])}) is not positive definite"
                + (". For kx, ky, kz in 2D, set column = [0, 1]" if dim == 2 else "")
            )


def _require(good: np.ndarray, entries: Entries, problem: Callable[[float], str]) -> None:
    if (bad := _counted(~good, entries)).any():
        index, count = _first(bad), np.count_nonzero(bad)
        others = f" (the first of {count} bad values)" if count > 1 else ""
        value = float(entries.values[index])
        raise InputError(f"{entries.place(*index)}{others}: {problem(value)}")


def _counted(mask: Mask, entries: Entries) -> Mask:
    return mask if entries.active is None else mask & entries.active[..., None]


def _first(mask: np.ndarray) -> tuple[int, ...]:
    return tuple(int(i) for i in np.unravel_index(mask.argmax(), mask.shape))


def _tensor(value: Any, what: str, dim: int) -> list[float]:
    if not isinstance(value, list | tuple | np.ndarray):
        return [_positive(value, what)]
    if len(value) not in (dim, dim * (dim + 1) // 2):
        raise InputError(
            f"{what} has {len(value)} components, but a tensor in {dim}D has {dim} or "
            f"{dim * (dim + 1) // 2}"
        )
    if not all(isinstance(part, Real) and math.isfinite(part) for part in value):
        raise InputError(f"{what} must be a number or a list of finite numbers, not {value!r}")
    diagonal = [_positive(part, f"each diagonal entry of {what}") for part in value[:dim]]
    return diagonal + [float(part) for part in value[dim:]]


def _positive(value: object, what: str) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        hint = ". List it in inactive to leave its cells out of the mesh" if value == 0 else ""
        raise InputError(f"{what} must be a finite positive number, not {value!r}{hint}")
    return float(value)
