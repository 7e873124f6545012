"""A problem over a box of parameters, and expansions of its data in them."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from ...problem.problem import Problem
from ...support.errors import InputError
from ...support.parallel import Array, Indices, norm
from .span import Span, stacked

# An expansion is this close to the data at random points. Data that is affine in the parameters,
# as most is, takes one term for each. The limits are for data that is not smooth in them.
TOLERANCE, MOST_TERMS, HIGHEST_DEGREE = 1e-6, 150, 60
SAMPLED = (
    "kappa or the capacity has layers within cells, but a model that varies them takes both at the "
    "cells' midpoints: put the layers on the mesh's lines, or use a sweep"
)


def _leja_points(count: int) -> Array:
    """Each is as far as it can be from those before it, so any first few interpolate stably."""
    grid, points = np.cos(np.linspace(0, np.pi, 4001)), [0.0, 1.0, -1.0]
    while len(points) < count:
        products = abs(2 * (grid[:, None] - points)).prod(axis=1)
        points.append(float(grid[(products >= products.max() * (1 - 1e-9)).argmax()]))
    return np.array(points)


NODES = _leja_points(HIGHEST_DEGREE + 1)


class Expansion(NamedTuple):
    """f(μ) ≈ Σ_q θ_q(μ) f(`samples`[q]), for the data f and anything that is linear in it.

    Attributes:
        degrees: A row for each polynomial, with its degree in each parameter.
        weights: A row for each polynomial, with its share in each θ_q.
        samples: Values of the parameters.
    """

    degrees: Indices
    weights: Array
    samples: Array

    def __call__(self, scaled: Array) -> Array:
        """The θ_q for each row of parameters, given on the scale from -1 to 1."""
        return polynomials(self.degrees, scaled) @ self.weights


def polynomials(degrees: Indices, scaled: Array) -> Array:
    """Newton's basis on the nodes: each is 1 at its own, and 0 at those before it."""
    table = np.ones((degrees.max() + 1, *scaled.shape))
    for k in range(1, len(table)):
        table[k] = ((scaled[..., None] - NODES[:k]) / (NODES[k] - NODES[:k])).prod(axis=-1)
    return table[degrees, :, np.arange(scaled.shape[1])].prod(axis=1).T


class Family:
    """The problems that one problem becomes as some of its Constants range over intervals."""

    def __init__(
        self, problem: Problem, ranges: Mapping[fem.Constant, Any], names: Sequence[str] | None
    ) -> None:
        scalars = isinstance(ranges, Mapping) and all(
            isinstance(key, fem.Constant) and not key.ufl_shape for key in ranges
        )
        if not (scalars and ranges):
            raise InputError("parameters must map scalar Constants to their ranges (low, high)")
        self.problem, self.constants = problem.current(), list(ranges)
        self.names = parameter_names(names, len(ranges))
        for name, ends in zip(self.names, ranges.values(), strict=True):
            if not (np.shape(ends) == (2,) and np.isfinite(ends).all() and ends[0] < ends[1]):
                raise InputError(f"the range of {name} must be [low, high], not {ends!r}")
        self.low, self.high = np.array(list(ranges.values()), dtype=float).T
        # Where a range spans a decade, as of κ, equal ratios matter equally.
        self._wide = (self.low > 0) & (self.high >= 10 * self.low)
        self.centre = self.from_unit(np.full(len(ranges), 0.5))
        self.trials = self.from_unit(np.random.default_rng(0).random((3, len(ranges))))
        self.doubts: list[str] = []
        if not problem.laws and self._shared is None and self._is_averaged():
            self.problem, self.doubts = self.problem.at_midpoints(), [SAMPLED]

    def from_unit(self, unit: Array) -> Array:
        """The values at these points of the unit cube."""
        ratio = np.divide(self.high, self.low, out=np.ones(len(self.low)), where=self._wide)
        even = self.low + unit * (self.high - self.low)
        return np.clip(np.where(self._wide, self.low * ratio**unit, even), self.low, self.high)

    def to_unit(self, values: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.log(values / self.low) / np.log(self.high / self.low)
        return np.where(self._wide, ratios, (self.scaled(values) + 1) / 2)

    def named(self, values: Array) -> str:
        return ", ".join(f"{name} = {v:g}" for name, v in zip(self.names, values, strict=True))

    def scaled(self, values: Array) -> Array:
        return 2 * (values - self.low) / (self.high - self.low) - 1

    @contextmanager
    def at(self, values: Array) -> Iterator[Problem]:
        """The problem at these values, which the Constants hold until the block ends."""
        with self._holding(values):
            if self.problem.laws:
                yield self.problem.current()
            else:
                yield self._shared or self.problem.renewed()

    def expand(
        self, data: Callable[[Problem], list[Array]], replicated: bool = False
    ) -> tuple[Expansion, bool]:
        """Interpolate arrays, distributed or `replicated`, on a sparse grid that grows as needed.

        Returns:
            The expansion, and whether it reached its tolerance.
        """
        comm, count = self.problem.comm, len(self.constants)

        def blocks(values: Array) -> list[Array]:
            with self.at(values) as problem:
                counted = comm.rank == 0 or not replicated
                return [np.zeros(1), *(np.ravel(block) * counted for block in data(problem))]

        tried = [blocks(values) for values in self.trials]
        scales = [max(norm(comm, b) for b in same) or 1.0 for same in zip(*tried, strict=True)]
        span, samples, rows = Span(comm, sum(map(len, tried[0]))), [], list[Array]()

        def coordinates(values: Array, arrays: list[Array]) -> Array:
            vector = np.concatenate([a / scale for a, scale in zip(arrays, scales, strict=True)])
            (found,) = span.add(vector[None], TOLERANCE / 100)
            if len(found) > len(rows):
                samples.append(values)
                rows.append(found)
            return found

        def misfits(scaled: Array, found: list[Array]) -> Array:
            fit = stacked(list(surpluses.values()), len(span))
            return stacked(found, len(span)) - polynomials(np.array(list(surpluses)), scaled) @ fit

        def at_node(degrees: tuple[int, ...]) -> Array:
            values = self.low + (NODES[list(degrees)] + 1) / 2 * (self.high - self.low)
            return coordinates(values, blocks(values))

        truths = [coordinates(*pair) for pair in zip(self.trials, tried, strict=True)]
        surpluses, margin = {(0,) * count: at_node((0,) * count)}, dict[tuple[int, ...], Array]()
        while len(surpluses) < MOST_TERMS:
            if converged := abs(misfits(self.scaled(self.trials), truths)).sum() <= TOLERANCE:
                break
            for degrees in next_degrees(surpluses.keys(), margin.keys()):
                margin[degrees] = misfits(NODES[[list(degrees)]], [at_node(degrees)])[0]
            if not margin:
                break
            # Symmetry can make a surplus vanish. Among negligible ones, the lowest degree is next.
            sizes = {d: round(float(np.linalg.norm(s)) / TOLERANCE * 10) for d, s in margin.items()}
            best = min(margin, key=lambda degrees: (-sizes[degrees], sum(degrees), degrees))
            surpluses[best] = margin.pop(best)
        if not samples:  # the data is zero
            return Expansion(np.zeros((1, count), int), np.ones((1, 1)), self.centre[None]), True
        fit, sampled = (stacked(list(part), len(span)) for part in (surpluses.values(), rows))
        weights = np.linalg.solve(sampled.T, fit.T).T
        return Expansion(np.array(list(surpluses)), weights, np.array(samples)), bool(converged)

    @cached_property
    def _shared(self) -> Problem | None:
        """One problem for all values, unless they change its operators."""
        for values in self.trials[:2]:
            with self._holding(values):
                if self.problem.current().places != self.problem.places:
                    raise InputError("no small model follows a well that moves: use `sweep`")
                if not self.problem.is_current():
                    return None
        return self.problem

    def _is_averaged(self) -> bool:
        """Harmonic means are so far from polynomials in the parameters that no expansion holds."""
        for values in (self.low, self.high, *self.trials):
            with self.at(values) as problem:
                if problem.averaged:
                    return True
        return False

    @contextmanager
    def _holding(self, values: Array) -> Iterator[None]:
        with restored(self.constants):
            for constant, value in zip(self.constants, values, strict=True):
                constant.value = value
            yield


def parameter_names(names: Sequence[str] | None, count: int) -> list[str]:
    names = list(names or (f"parameter {k + 1}" for k in range(count)))
    if not len(set(names)) == len(names) == count:
        raise InputError("names must hold a different name for each parameter")
    return names


@contextmanager
def restored(constants: Iterable[fem.Constant]) -> Iterator[None]:
    """Afterwards they have their present values again."""
    before = {constant: constant.value.copy() for constant in constants}
    try:
        yield
    finally:
        for constant, value in before.items():
            constant.value = value


def materials(problem: Problem) -> list[Array]:
    """κ, the capacity and the transfer coefficients: A and M are linear in these."""
    cells = [f.x.array for f in (problem.kappa, problem.capacity) if f is not None]
    return cells + [values for _, values in problem.boundary.coefficients]


def next_degrees(taken: Any, waiting: Any) -> list[tuple[int, ...]]:
    """Those whose lower neighbours are all taken."""

    def moved(degrees: tuple[int, ...], axis: int, by: int) -> tuple[int, ...]:
        return (*degrees[:axis], degrees[axis] + by, *degrees[axis + 1 :])

    above = {moved(degrees, axis, 1) for degrees in taken for axis in range(len(degrees))}
    return sorted(
        degrees
        for degrees in above - taken - waiting
        if max(degrees) <= HIGHEST_DEGREE
        and all(moved(degrees, axis, -1) in taken for axis, k in enumerate(degrees) if k)
    )
