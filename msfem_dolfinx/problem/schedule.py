"""Functions of time: tables, and the integrals that make a delivered volume exact."""

from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import ufl
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from ..support.arguments import one_of
from ..support.errors import InputError
from ..support.parallel import Array

# An integral starts from this many panels of this many points, whatever the step. So in a function
# that does not tell its breaks, a pulse is seen if it lasts 1/2500 of the run.
PANELS, POINTS = 256, 17
# Noise would be bisected for ever. A smooth period takes about two panels, and a jump forty.
MAX_PANELS = 500_000
# Times that differ by less than this share are one time: 3 * 0.1 is not 0.3.
SAME_TIME = 1e-12


class Timed(ABC):
    """A function of t that takes arrays of times, and knows where it is not smooth.

    Attributes:
        scheduled: Whether it switches by design. A step then takes its mean, if it is a rate, and
            its limit from the left, if it is a value.
    """

    scheduled = True

    @abstractmethod
    def __call__(self, t: Any) -> Any: ...

    @abstractmethod
    def breaks(self, end: float) -> Array:
        """Its kinks, jumps and peaks in (0, end), ascending. It refuses a run beyond its reach."""

    @abstractmethod
    def jumps(self, end: float) -> Array:
        """Those of the breaks at which the value may jump."""


class Schedule(Timed):
    """A table of values against time, as a function of t.

    Args:
        t: Rising times.
        values: One for each time.
        between: `"linear"` joins the values. With `"step"` each holds from its time to the next,
            and the last holds for ever.
        name: For messages.
    """

    def __init__(
        self, t: ArrayLike, values: ArrayLike, between: str = "linear", name: str = "the table"
    ) -> None:
        one_of(f"{name}: between", between, ("linear", "step"))
        self.between, self.name = between, name
        try:
            self.t, self.values = np.array(t, dtype=float), np.array(values, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{name}: t and values must be lists of numbers") from None
        if self.t.ndim != 1 or self.t.shape != self.values.shape or not len(self.t):
            raise InputError(
                f"{name} needs one value for each time, but has {self.t.size} time(s) and "
                f"{self.values.size} value(s)"
            )
        if not (finite := np.isfinite(self.t) & np.isfinite(self.values)).all():
            raise InputError(f"{name}: row {finite.argmin() + 1} is not finite")
        if not (rises := np.diff(self.t) > 0).all():
            k = rises.argmin()
            raise InputError(
                f"{name}: t must rise, but row {k + 2} has t = {self.t[k + 1]:g} after "
                f't = {self.t[k]:g}. For values that jump, use between = "step"'
            )
        margin = 1e3 * SAME_TIME * abs(self.t).max()
        self._first = self.t[0] - margin
        self._last = self.t[-1] + margin if between == "linear" else np.inf

    def __call__(self, t: Any) -> Any:
        if isinstance(t, ufl.core.expr.Expr):
            if not hasattr(t, "follow"):
                raise InputError(f"in a source, {self.name} takes t itself and no expression")
            return t.follow(self)
        values = self.sample(t)
        if np.isnan(values).any():
            outside = np.ravel(t)[np.isnan(values).argmax()]
            last = f"to {self.t[-1]:g}" if self.between == "linear" else "on"
            raise InputError(
                f"{self.name} covers t from {self.t[0]:g} {last}, but is needed at t = {outside:g}"
            )
        return values[()]

    def sample(self, t: ArrayLike) -> Array:
        """The values, with NaN where the table does not reach."""
        t = np.asarray(t, dtype=float)
        if self.between == "linear":
            values = np.interp(t, self.t, self.values)
        else:
            values = self.values[np.maximum(self.row(t) - 1, 0)]
        return np.where((t >= self._first) & (t <= self._last), values, np.nan)

    def row(self, t: ArrayLike) -> np.ndarray:
        """How many rows have begun by t."""
        return np.searchsorted(self.t, np.asarray(t), side="right")

    def breaks(self, end: float) -> Array:
        self(np.array([0.0, end]))
        return self.t[(self.t > 0) & (self.t < end)]

    def jumps(self, end: float) -> Array:
        changes = self.t[1:][np.diff(self.values) != 0] if self.between == "step" else []
        return np.intersect1d(self.breaks(end), changes)


def is_scheduled(function: Any) -> bool:
    return isinstance(function, Timed) and function.scheduled


def just_before(time: float) -> float:
    """Where a step that ends on a jump still finds the old value."""
    return time * (1 - SAME_TIME)


def distinct(times: list[Array], end: float) -> Array:
    """The times in (0, end), ascending, without those that only round-off tells apart."""
    merged = np.unique(np.concatenate([[0.0], *times]))
    merged = merged[(merged >= 0) & (merged < just_before(end))]
    return merged[1:][np.diff(merged) > SAME_TIME * end]


class Antiderivative:
    """∫₀ᵗ of any function on [0, end], to round-off: Chebyshev panels, bisected until they fit."""

    def __init__(self, function: Callable[[Any], Any], end: float) -> None:
        known = [function.breaks(end)] if isinstance(function, Timed) else []
        sample = function if known else np.vectorize(function, otypes=[float])
        edges = np.array([0, *distinct([np.linspace(0, end, PANELS + 1), *known], end), end])
        nodes = chebyshev.chebpts2(POINTS)
        transform = np.linalg.inv(chebyshev.chebvander(nodes, POINTS - 1)).T
        left, right, found, scale = edges[:-1], edges[1:], [], 0.0
        room = MAX_PANELS + len(edges)
        while len(left):
            if (room := room - len(left)) < 0:
                name = getattr(function, "name", "a rate")
                raise InputError(f"{name} is too rough in t to be integrated: use a table")
            middle, half = (left + right) / 2, (right - left) / 2
            # The ends are moved in a little, so that a jump on an edge belongs to neither side.
            inner = np.maximum(half - 8 * np.spacing(right), half / 2)
            series = sample(middle[:, None] + inner[:, None] * nodes) @ transform
            scale = max(scale, float(abs(series).sum(axis=1) @ half))  # a pulse may show only now
            # Panels that keep multiplying have met the round-off in the function's own values.
            allowed = 1e-15 * scale * max(len(left) / len(edges) / 8, 1) ** 3
            fits = (abs(series[:, -3:]).sum(axis=1) * half <= allowed) | (half < 1e-15 * end)
            found.append((left[fits], half[fits], series[fits]))
            left = np.append(left[~fits], middle[~fits])
            right = np.append(middle[~fits], right[~fits])
        left, half, series = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(left)
        self._left, self._half = left[order].tolist(), half[order].tolist()
        self._series = chebyshev.chebint(series[order] * half[order, None], lbnd=-1, axis=1)
        self._before = np.append(0.0, np.cumsum(self._series.sum(axis=1))).tolist()

    def __call__(self, time: float) -> float:
        k = bisect_right(self._left, time) - 1
        x, first, second = (time - self._left[k]) / self._half[k] - 1, 0.0, 0.0
        constant, *rest = self._series[k].tolist()
        for coefficient in reversed(rest):  # Clenshaw's sum, which is slow in NumPy for one x
            first, second = coefficient + 2 * x * first - second, first
        return self._before[k] + (constant + x * first - second)


class Integrals(dict[Callable, Callable[[float], float]]):
    """The antiderivatives of one run, made on demand. Constants may change between runs."""

    def __init__(self, end: float) -> None:
        self.end = end

    def __missing__(self, function: Callable) -> Callable[[float], float]:
        # Each step asks again for the times of the last few.
        self[function] = lru_cache(8)(Antiderivative(function, self.end))
        return self[function]


class Window(NamedTuple):
    """How a step averages a rate, so that its scheme delivers the exact volume.

    Attributes:
        spans: The mean is the sum of weight * ∫ from start to stop, over (weight, start, stop).
        smooth: Whether a source's smooth forcing is averaged too, and not only its schedules.
    """

    spans: tuple[tuple[float, float, float], ...]
    integrals: Integrals
    smooth: bool = False


def mean(function: Callable[[Any], Any], window: Window) -> float:
    """The constant rate that stands for a function of t throughout a step."""
    volume = window.integrals[function]
    return sum(weight * (volume(stop) - volume(start)) for weight, start, stop in window.spans)


def mean_of_field(field: Callable[[float], Array | float], breaks: Array, window: Window) -> Array:
    """`mean` of an array that is smooth between `breaks`, by Gauss's rule."""
    nodes, weights = np.polynomial.legendre.leggauss(4)
    result: Any = 0.0
    for weight, start, stop in window.spans:
        edges = np.array([start, *breaks[slice(*np.searchsorted(breaks, [start, stop]))], stop])
        for left, half in zip(edges, np.diff(edges) / 2, strict=False):
            for node, share in zip(nodes, weights, strict=True):
                result = result + weight * half * share * field(left + half * (1 + node))
    return result
