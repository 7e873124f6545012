"""What the error of a step is relative to."""

import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ..support.parallel import Array

# Once u has settled, errors are judged against this share of the most that it varied.
SETTLED = 1e-3
# A decay that ends under this share of its peak ends in round-off, and is not followed.
VANISHED = 1e-12
# A spread under this share of the mean is round-off in a coarse space, which subtracts squares.
FLAT = 1e-6
# A probe that has not stirred yet is expected to swing by this share of what u has.
UNSTIRRED = 0.03


class Size(NamedTuple):
    """A function's mean, and the root mean square of the rest. An offset changes only the mean.

    Here and below, a number may be an array with an entry for each of several fields.
    """

    spread: Any
    mean: Any

    def relative_to(self, scale: "Size") -> float:
        ratio = np.maximum(self.spread / scale.spread, abs(self.mean) / scale.mean).max()
        return math.inf if math.isnan(ratio) else float(ratio)


class Swing(NamedTuple):
    """The largest spread that u has had so far, and the ranges of its mean and of its probes."""

    spread: Any
    low: Any
    high: Any
    lows: Array | float = math.inf
    highs: Array | float = -math.inf

    def including(self, size: Size) -> "Swing":
        spread, low, high, *probes = self
        low, high = np.fmin(low, size.mean), np.fmax(high, size.mean)
        return Swing(np.fmax(spread, size.spread), low, high, *probes)

    def reading(self, probes: Array) -> "Swing":
        lows, highs = np.minimum(self.lows, probes), np.maximum(self.highs, probes)
        return self._replace(lows=lows, highs=highs)

    def share(self, errors: Array, driven: Any) -> float:
        """The largest of the probes' errors, each over that probe's swing."""
        noise = FLAT * _most(abs(self.high), driven)
        least = _most(UNSTIRRED * _most(self.spread, self.high - self.low), noise)
        return float((abs(errors) / np.maximum(self.highs - self.lows, least + 1e-290)).max())


def scale_of(size: Size, change: Size, swing: Swing, resolution: float, steps_left: float) -> Size:
    """The size of u, but for its offset and for what has become too faint to matter.

    Args:
        size: That of the state.
        change: That of the step to it. Where u passes through zero, it stands for the amplitude.
        swing: Up to that state.
        resolution: The share of u by which a well resolved step changes it.
        steps_left: For how many such steps a decay will go on undisturbed.
    """
    travelled = swing.high - swing.low
    level = np.fmin(abs(size.mean), travelled)
    now, peak = _most(size.spread, level), _most(swing.spread, travelled)
    with np.errstate(all="ignore"):
        decay = _most(change.spread, abs(change.mean)) / now * steps_left
        lost = np.where(now * np.exp(-decay) > VANISHED * peak, 0.0, peak)
    floor = _most(SETTLED * _most(level, lost), FLAT * abs(size.mean), 1e-290)
    spread = _most(size.spread, 0.7 * change.spread / resolution, floor)
    return Size(spread, _most(spread, level, 0.7 * abs(change.mean) / resolution))


def _most(*values: Any) -> Any:
    return reduce(np.fmax, values)
