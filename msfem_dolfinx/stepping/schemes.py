"""Time schemes. Each is written once, and runs in the fine space and in every reduced one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import ufl

from ..problem.schedule import Window
from ..problem.source import Expr, Integrand
from ..support.parallel import Array


class Stage(NamedTuple):
    """The equation M (u - start) + weight (A u - N(at)) = 0, for u at `time`.

    N is the assembled source, with the boundary fluxes. Without `at` it is taken at the unknown
    u, by Newton's method. It is taken at `source_time` if that is given. Without `start` the
    mass term is absent, which is the steady problem.

    The integrator fills in the rest. Schedules take their mean over `window`. Where the storage is
    not linear, `stored` stands for M start.
    """

    weight: float
    time: float
    start: Array | None
    at: Array | None = None
    source_time: float | None = None
    window: Window | None = None
    stored: Array | None = None

    @property
    def shift(self) -> float:
        """Over its weight, the equation has the matrix A + shift M."""
        return 0.0 if self.start is None else 1 / self.weight

    @property
    def when(self) -> float:
        return self.time if self.source_time is None else self.source_time

    def mapped(self, convert: Callable[[Array], Array]) -> "Stage":
        """The same stage with its states converted, as to another space."""
        start = None if self.start is None else convert(self.start)
        if self.at is None or self.at is self.start:
            return self._replace(start=start, at=None if self.at is None else start)
        return self._replace(start=start, at=convert(self.at))


Solve = Callable[[Stage], Array]


def _unchanged(f: Callable[[Expr], Expr], u: Expr, step: Expr) -> Expr:
    return f(u)


@dataclass(frozen=True)
class Scheme:
    """A way to take one step.

    Attributes:
        advance: `advance(solve, past, time, step)` returns the state at `time + step`. `past`
            holds up to three states, the newest first. States may be combined linearly, and
            `solve` turns a `Stage` into a state.
        integrand: `integrand(f, u, step)` is the UFL expression that N integrates.
            With a capacity c, its `step` is the step over c.
        max_growth: The scheme is unreliable once step * ∂f/∂u / c is over this.
        max_damping: The scheme is unstable once -step * ∂(integrand)/∂u / c is over this.
        order: That of its error in the step, which the estimate of that error assumes.
    """

    advance: Callable[[Solve, Sequence[Array], float, float], Array]
    integrand: Integrand = _unchanged
    _: KW_ONLY
    max_growth: float = math.inf
    max_damping: float = math.inf
    order: int = 1


def _steady(solve: Solve, past: Sequence[Array], time: float, step: float) -> Array:
    return solve(Stage(1.0, time, None))


def _implicit_euler(solve: Solve, past: Sequence[Array], time: float, step: float) -> Array:
    return solve(Stage(step, time + step, past[0]))


def _etd(solve: Solve, past: Sequence[Array], time: float, step: float) -> Array:
    return solve(Stage(step, time + step, past[0], at=past[0], source_time=time))


def _exponential(f: Any, u: Expr, step: Expr) -> Expr:
    """The n for which u + Δt n is the paper's u exp(Δt f/u), and also right where f(0) ≠ 0."""
    z = step * f.rate(u)
    # (exp(z) - 1)/z. Its series is free of cancellation, and cheaper where it is exact enough.
    # The terms are paired so that the processor can work on several at once.
    square = z * z
    series = (1 + z * (1 / 2)) + square * (1 / 6 + z * (1 / 24))
    series += square * square * (1 / 120 + z * (1 / 720))
    return f(u) * ufl.conditional(ufl.lt(abs(z), 0.03), series, (ufl.exp(z) - 1) / z)


def straight(u: Array, before: Array) -> Array:
    return u + (u - before)


def bent(u: Array, before: Array) -> Array:
    """The next state, for steps that are nearly as long as the source's time scale.

    A straight line falls short of any exponential, which adds up over the steps. So a slow change
    goes on as a geometric series. A fast one goes on at as little as half that bend, which offsets
    the excess of the step itself.
    """
    change = u - before
    growth = np.divide(change, before, out=np.zeros(len(change)), where=before != 0)
    growth.clip(-1, 1, out=growth)
    change *= 1 + growth / (1 + abs(growth))
    return u + change


def _sbdf2(
    solve: Solve,
    past: Sequence[Array],
    time: float,
    step: float,
    extrapolated: Callable[[Array, Array], Array] = straight,
) -> Array:
    weight, u = 2 * step / 3, past[0]
    # At high contrast the initial state relaxes at once, and a source that is taken at it, or
    # extrapolated from it, would cost an order. So the start is Euler steps with this matrix.
    if len(past) == 1:
        first = Stage(weight, time + weight, u, at=u)
        early = solve(first._replace(at=solve(first)))
        return (early + solve(Stage(weight, time + 2 * weight, early, at=early))) / 2
    at = extrapolated(u, past[1]) if len(past) > 2 else u
    return solve(Stage(weight, time + step, u + (u - past[1]) / 3, at=at))


def _twice(solve: Solve, past: Sequence[Array], time: float, step: float) -> Array:
    first = Stage(step, time + step, past[0], at=past[0])
    return solve(first._replace(at=solve(first)))


# Where the storage is not linear, a mean of two states would not conserve it.
SBDF2_START = Scheme(_twice)
STEADY = Scheme(_steady)
# Error-controlled steps have a formula of their own. They take f as it is, and check themselves.
CONTROLLED = Scheme(_implicit_euler, order=3)
SCHEMES = {
    "implicit-euler": Scheme(_implicit_euler, max_growth=1.0),
    # Stability ends at 2. The margin is for overshoots, where Allen-Cahn at Δt = ε² reads 2.21.
    "etd": Scheme(_etd, _exponential, max_growth=1.0, max_damping=2.25),
    "sbdf2": Scheme(_sbdf2, max_growth=1.0, max_damping=4 / 3, order=2),
}
# For a few steps that stand for a whole run.
LONG_STEPS = replace(SCHEMES["sbdf2"], advance=partial(_sbdf2, extrapolated=bent))
