"""Seeded fields: of high contrast on the unit square or cube, or with given statistics.

Each is defined in space, so a finer array shows the same medium.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage, special

from ..support.arguments import integer, one_of, positive_integers, positive_number
from ..support.errors import InputError
from ..support.limits import require_memory
from ..support.parallel import Array, Mask, scrambled

Axes = list[Array]


def generate_field(kind: str, cells: Sequence[int], contrast: float = 1e4, seed: int = 0) -> Array:
    """Make a field that runs from 1 to `contrast`, indexed [y, x] or [z, y, x].

    Args:
        kind: `"channels"` (a network of winding channels, among inclusions), `"strands"` (the
            same, but all along x), `"inclusions"` or `"lognormal"`.
        cells: The number of entries along x, y and, in 3D, z.
        contrast: The ratio of the largest value to the smallest.
        seed: Picks the medium.
    """
    one_of("generate", kind, ("channels", "strands", "inclusions", "lognormal"))
    cells = positive_integers("cells", cells)
    contrast = positive_number("contrast", contrast)
    if len(cells) not in (2, 3):
        raise InputError(f"cells needs 2 or 3 entries, not {list(cells)}")
    require_memory(32 * math.prod(cells), f"a field of {list(cells)} cells")
    random = np.random.default_rng(integer("seed", seed, least=0))
    if kind == "lognormal":
        return contrast ** _smooth_noise(random, cells[::-1])
    axes = [(np.arange(n) + 0.5) / n for n in cells]
    high = _inclusions(random, axes, 150 if kind == "inclusions" else 60)
    if kind != "inclusions":
        high |= _channels(random, axes, crossing=kind == "channels")
    return np.where(high, contrast, 1.0).T.copy()


def random_field(
    kind: str,
    cells: Sequence[int],
    *,
    mean: float | None = None,
    variance: float = 1.0,
    lengths: ArrayLike | None = None,
    covariance: str = "gaussian",
    size: ArrayLike = 1.0,
    periodic: bool | Sequence[str] = False,
    seed: int = 0,
) -> Array:
    """Make a Gaussian field, or its exponential, indexed [y, x] or [z, y, x].

    It is shifted and scaled to have just this mean and variance, whatever the seed.

    Args:
        kind: `"normal"`, or `"lognormal"`.
        cells: The number of entries along x, y and, in 3D, z.
        mean: 0 by default. For a lognormal field it is the geometric mean, and 1 by default.
        variance: For a lognormal field, that of its natural logarithm.
        lengths: The correlation length, or one along each axis, in the units of `size`. By
            default it is a thirty-second of the box.
        covariance: At r lengths apart, `"gaussian"` is exp(-r²) and `"exponential"` is exp(-r).
        size: The box's lengths.
        periodic: The axes along which it repeats, or True for all.
        seed: Picks the medium.
    """
    one_of("generate", kind, ("normal", "lognormal"))
    one_of("covariance", covariance, ("gaussian", "exponential"))
    counts, seed = np.array(positive_integers("cells", cells)), integer("seed", seed, least=0)
    if (dim := len(counts)) not in (2, 3) or not 0 <= variance < np.inf:
        raise InputError("a random field needs 2 or 3 counts of cells, and a variance of 0 or more")
    if any(
        np.shape(given) not in ((), (dim,)) for given in (size, 1 if lengths is None else lengths)
    ):
        raise InputError(f"lengths and size each need one number, or {dim}")
    shares = np.broadcast_to(1 / 32 if lengths is None else np.divide(lengths, size), dim)
    if not ((shares > 0) & (shares < np.inf)).all():
        raise InputError("lengths and size must be positive")
    wraps = [periodic is True or axis in (periodic or ()) for axis in "xyz"[:dim]]
    # It is cut from a periodic field on a box so much larger that its ends are barely correlated.
    boxes = np.where(wraps, 1, np.clip(1 + np.ceil(4 * shares), 2, 4)).astype(int)
    require_memory(80 * math.prod((boxes * counts).tolist()), f"a field of {counts.tolist()} cells")
    waves = np.ix_(*(fft.fftfreq(n, 1 / n).round().astype(np.int64) for n in boxes * counts))
    # A wave's amplitude is a hash of its numbers, so a finer array only adds shorter waves.
    bits, squares, shift = scrambled(np.array([seed])), np.zeros(1), np.zeros(1)
    for k, box, count, share in zip(waves, boxes, counts, shares, strict=True):
        bits = scrambled(bits ^ k.view(np.uint64))
        squares = squares + (2 * np.pi * k * share / box) ** 2
        shift = shift + k / (2 * box * count)  # to the cells' centres
    decay = (1 + squares) ** (-(dim + 1) / 4)
    if covariance == "gaussian":  # relative to the longest wave, lest all underflow
        decay = np.exp(-(squares - squares[squares > 0].min(initial=np.inf)).clip(min=0) / 8)
    normal = special.ndtri(((bits >> np.uint64(12)) + 0.5) / 2**52)
    spectrum = decay * normal * np.exp(2j * np.pi * (scrambled(bits) / 2.0**64 + shift))
    field = fft.ifftn(spectrum).real[tuple(map(slice, counts))].T
    field = (field - field.mean()) * math.sqrt(variance) / (field.std() or 1.0)
    if kind == "normal":
        return field + (mean or 0.0)
    return positive_number("mean", 1.0 if mean is None else mean) * np.exp(field)


def _inclusions(random: np.random.Generator, axes: Axes, count: int) -> Mask:
    high = np.zeros([len(axis) for axis in axes], dtype=bool)
    scale = len(axes) - 1  # in space, bodies must be thicker to fill a like share
    for _ in range(count):
        centres = random.uniform(0.06, 0.94, len(axes))
        halves = scale * random.uniform(0.006, 0.018, len(axes))
        inside = [abs(x - c) < h for x, c, h in zip(axes, centres, halves, strict=True)]
        high[np.ix_(*inside)] = True
    return high


def _channels(random: np.random.Generator, axes: Axes, crossing: bool) -> Mask:
    grid = np.meshgrid(*axes, indexing="ij", sparse=True)
    high = np.zeros([len(axis) for axis in axes], dtype=bool)
    scale = len(axes) - 1
    count = 7 * scale
    for k in range(count):
        along = int(crossing and k % 3 == 2)
        # They stop short of the sides, where u = 0 would pin them and make the problem easy.
        start, stop = random.uniform(0.04, 0.2), random.uniform(0.8, 0.96)
        inside = (grid[along] > start) & (grid[along] < stop)
        half = scale**1.5 * random.uniform(0.006, 0.010)
        levels = [(k + random.uniform(0.2, 0.8)) / count, random.uniform()]
        across = [x for axis, x in enumerate(grid) if axis != along]
        for x, level in zip(across, levels, strict=False):
            height, waves, phase = random.uniform([0.01, 0.7, 0], [0.04, 2.0, 1])
            path = 0.08 + 0.84 * level + height * np.sin(2 * np.pi * (waves * grid[along] + phase))
            inside = inside & (abs(x - path) < half)
        high |= inside
    return high


def _smooth_noise(random: np.random.Generator, shape: Sequence[int]) -> Array:
    """A Gaussian field with a correlation length of about 1/32, scaled to span [0, 1]."""
    side = 256 if len(shape) == 2 else 128  # of the lattice on which it is drawn
    field = ndimage.gaussian_filter(random.standard_normal([side] * len(shape)), side / 64)
    field = ndimage.zoom(field, np.divide(shape, side), order=1, mode="nearest", grid_mode=True)
    return (field - field.min()) / (np.ptp(field) or 1.0)
