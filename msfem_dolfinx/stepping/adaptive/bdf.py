"""The third-order backward differentiation formula, with a weight that need not fit the step.

A step solves u - weight u' = p - weight p', where p is the polynomial through the past states. With
equal steps of 11/6 of the weight, that is BDF3. It keeps its order for steps of other lengths, so
that one factorization serves a range of them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...problem.schedule import Integrals, Window
from ...support.parallel import Array
from ..control import AdaptiveSteps, Planned, Solved, Step
from ..newton import NewtonFailure
from ..schemes import Stage
from ..space import Space
from ..weights import Weights
from .gauge import Gauge, Size
from .pace import SLOW, Pace

# The lengths that a weight serves, as its multiples. Where the roots of the formula's polynomial
# are concerned, it is stable from 1.45 to 3.2. The margins keep its parasitic roots under 0.8.
SHORTEST, LONGEST = 1.65, 2.6
# An iteration that contracts by less than this is given up.
STALLED = 0.7
# A contraction that is not measured is taken to grow by this each step, so it is measured in time.
AGEING = 1.1
MAX_ITERATIONS = 8


class Attempt(NamedTuple):
    """Steps that were computed, and the distance of the last from its prediction, relative to u."""

    steps: list[Step]
    size: Size
    distance: float


class Stepper:
    """Takes steps of given lengths in one space.

    The source is iterated from the prediction, until the iteration's error is well under the
    step's. That mostly takes one solve, with no Jacobian. A stiff source gets one, which is kept.

    Attributes:
        resolution: The share of u by which a step at this tolerance changes it.
        factorization: How many steps one factorization is worth.
    """

    def __init__(self, space: Space, like: Array, steps: AdaptiveSteps) -> None:
        self.space, self.gauge, self._steps = space, Gauge(space, like), steps
        # Differences magnify the noise of inexact solves, and shorter steps would not lessen it.
        self.tolerance = max(steps.tolerance, 4 * space.noise)
        self.resolution = self.tolerance ** (1 / 3)
        self._integrals = Integrals(space.setting.duration)
        self._timed = space.problem.boundary.timed or space.problem.source.depends_on_time
        # A fit to direct solves in 2D. It is a count and not a clock, so that runs repeat.
        unknowns = space.problem.dofs if self.gauge.is_nodal else len(like)
        self.factorization = min(math.sqrt(unknowns) / 10, 30.0)

    def first_pace(self, step: Step) -> Pace:
        return Pace((step.time,), self.gauge(step.past[0]).mean)

    def attempt(self, step: Step, pace: Pace, planned: Planned) -> Attempt:
        """Go on from `step`. `pace` becomes that of the last new step."""
        attempt = (self._open if planned.opens else self._step)(step, pace, planned.time)
        pace.note(attempt.size)
        return attempt

    def _step(self, step: Step, pace: Pace, time: float) -> Attempt:
        end, when = self._steps.end, self._steps.when(time)
        undisturbed = self._steps.next_jump(step.time) == end
        left = (end - time) / (time - step.time) if undisturbed else math.inf
        past, times, weight = step.past, pace.times, pace.weight
        values, slopes = lagrange(times, time)
        shares = values - weight * slopes
        start, guess = _combined(shares, past), _combined(lagrange(times[:3], time)[0], past)
        weights = Weights(shares, np.array([weight]))
        window = weights.window(times, time, self._integrals) if self._timed else None
        stage = Stage(weight, when, start, guess, window=window)
        solved, size, distance = self._solve(
            stage, pace, step, left, self.tolerance * self.resolution
        )
        pace.times = (time, *times[:3])
        length, states = time - step.time, (solved.u, *past[:3])
        new = Step(step.number + 1, time, length, states, solved[:2], weights, (solved,), pace)
        return Attempt([new], size, distance)

    def _open(self, step: Step, pace: Pace, time: float) -> Attempt:
        """Three steps to `time` from one state, which may be rough. They last over three weights.

        Three implicit Euler steps damp what is rough. They are combined to second order.
        """
        weight, u = pace.weight, step.past[0]
        times = [*(step.time + (time - step.time) * np.array([1, 2]) / 3).tolist(), time]
        # The k-th Euler step gives u + k w u' + k (k + 1) w² u''/2.
        moments = np.array([[1, 1, 1], [1, 2, 3], [1, 3, 6]])
        reach = (np.array(times) - step.time) / weight
        mixes = np.linalg.solve(moments, np.array([reach**0, reach, reach**2 / 2])).T
        # How much of the volume up to each of the times each stage must deliver.
        volumes = np.diff(np.linalg.inv(mixes), axis=0, prepend=0.0) / weight
        chain: list[Array] = [u]
        stages = []
        for k, shares in enumerate(volumes.tolist(), 1):
            spans = tuple((share, step.time, t) for share, t in zip(shares, times, strict=True))
            window = Window(spans, self._integrals) if self._timed else None
            guess = chain[-1] if k < 3 else 2 * chain[2] - chain[1]
            stage = Stage(weight, step.time + k * weight, chain[-1], guess, window=window)
            latest = step._replace(time=stage.time - weight, past=(chain[-1],))
            solved, size, _ = self._solve(stage, pace, latest, math.inf, self.tolerance)
            chain.append(solved.u)
            stages.append(solved)

        gains = np.diff(weight * np.cumsum(mixes[:, ::-1], axis=1)[:, ::-1], axis=0, prepend=0.0)
        steps = [step._replace(past=(u,))]
        for t, mix, gain, solved in zip(times, mixes, gains, stages, strict=True):
            before, state = steps[-1], _combined(mix, chain[1:])
            if self.space.inhomogeneous:
                state = self.space.constrain(state, min(t, self._steps.when(time)))
            weights = Weights(np.eye(len(before.past))[0], gain)
            states = (state, *before.past)
            reached = before.number + 1, t, t - before.time, states, solved[:2]
            steps.append(Step(*reached, weights, tuple(stages), interior=True))
        # The first state may be rough, so no polynomial goes through it.
        pace.times, pace.opened = tuple(times[::-1]), step.time
        last = steps[3]._replace(past=steps[3].past[:3], pace=pace, interior=False)
        return Attempt([*steps[1:3], last], size, 0.0)

    def _solve(
        self, stage: Stage, pace: Pace, step: Step, left: float, goal: float
    ) -> tuple[Solved, Size, float]:
        """The solution, its size, and its distance from the guess `stage.at`."""
        space, gauge, guess = self.space, self.gauge, stage.at
        assert guess is not None
        if pace.surplus > self.factorization:
            self._freeze(pace, step)
        fresh, at, last = bool(pace.frozen and pace.frozen.state is step.past[0]), guess, 0.0
        goal, scale = max(goal, space.noise), None
        pace.contraction = min(max(AGEING * pace.contraction, 0.005), 1.0)
        for _ in range(MAX_ITERATIONS):
            stage = stage._replace(at=at, frozen=pace.frozen)
            u = space.solve(stage, (at,))
            if scale is None:
                size = gauge(u)
                scale = pace.scale(size, gauge(u - step.past[0]), self.resolution, left)
            change = gauge(u - at).relative_to(scale)
            if last and change < math.inf:
                pace.contraction = change / last
                pace.surplus += last * pace.contraction > goal
            if not space.problem.source.depends_on_u and change < math.inf:
                break
            if change * min(pace.contraction, 1.0) <= goal:
                pace.surplus += pace.contraction > SLOW and change > 0.01 * goal
                break
            at, last = u, change
            if change == math.inf or (stage.at is not guess and pace.contraction > STALLED):
                if fresh or not space.problem.source.depends_on_u:
                    raise NewtonFailure("Newton's method did not converge")
                self._freeze(pace, step)
                fresh, at, last, scale = True, guess, 0.0, None
        else:
            raise NewtonFailure("Newton's method did not converge")
        distance = change if at is guess else gauge(u - guess).relative_to(scale)
        # With a Jacobian the source is that at u, as nearly as the iteration came.
        stage = stage._replace(at=None, frozen=None) if pace.frozen else stage
        return Solved(stage, u, space.supplied), size, distance

    def _freeze(self, pace: Pace, step: Step) -> None:
        pace.freeze(step.past[0], self._steps.when(step.time))


def lagrange(times: Sequence[float], time: float) -> tuple[Array, Array]:
    """The weights that give the value and the slope at `time` of a polynomial through `times`."""
    values, slopes = [], []
    for node in times:
        others = [t for t in times if t != node]
        values.append(math.prod((time - t) / (node - t) for t in others))
        slopes.append(values[-1] * sum(1 / (time - t) for t in others))
    return np.array(values), np.array(slopes)


def _combined(shares: Array, states: Sequence[Array]) -> Array:
    """The shares sum to 1. Written in differences, an offset of u takes no round-off from that."""
    result = states[0].copy()
    for share, state in zip(shares[1:].tolist(), states[1:], strict=False):
        result += share * (state - states[0])
    return result
