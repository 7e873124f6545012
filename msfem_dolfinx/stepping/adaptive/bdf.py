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
from ...support.errors import SolverError
from ...support.parallel import Array
from ..control import AdaptiveSteps, Planned, Solved, Step
from ..newton import NewtonFailure
from ..schemes import Frozen, Stage
from ..space import Space
from ..weights import Weights
from .gauge import Gauge, Size, combined
from .pace import SLOW, Pace

# The lengths that a weight serves, as its multiples. Where the roots of the formula's polynomial
# are concerned, it is stable from 1.45 to 3.2. The margins keep its parasitic roots under 0.85.
SHORTEST, LONGEST = 1.67, 2.6
# The Euler steps of an opening. With three, what they leave of a rough state spoils the next steps.
CHAIN = 5
# An iteration that contracts by less than this is given up.
STALLED = 0.6
# A contraction that is not measured is taken to grow by this each step, so it is measured in time.
AGEING = 1.1
# The most that an iteration may leave, at any tolerance. More hides one that diverges in a few
# cells, as behind a thin front, and the swings there then keep the steps short.
ROUGHEST = 2e-3
MAX_ITERATIONS = 16


class Attempt(NamedTuple):
    """Steps that were computed, and the distance of the last from its prediction, relative to u.

    An opening has no prediction. Its distance is that of its first state from its own polynomial.
    """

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
        revives: Whether the reaction changes with time. Other data swamps what is left of a decay,
            but this may revive it.
    """

    def __init__(self, space: Space, like: Array, steps: AdaptiveSteps) -> None:
        self.space, self.gauge, self._steps = space, Gauge(space, like), steps
        # Differences magnify the noise of inexact solves, and shorter steps would not lessen it.
        self.tolerance = max(steps.tolerance * (steps.stride or 1) ** 3, 4 * space.noise)
        # Doubled steps must iterate as the run did, or their error would not be a multiple of its.
        self._roughest = ROUGHEST * (steps.stride or 1) ** 4
        self.resolution = self.tolerance ** (1 / 3)
        # Repeated steps cannot be shortened, so Newton's method must try harder. Doubled steps fail
        # where they need a Jacobian: the iteration's error then follows its age, not their length.
        self._most_jacobians = 0 if steps.stride > 1 else 4 if steps.stride else 1
        self._integrals = Integrals(space.setting.duration)
        self._timed = space.problem.boundary.timed or space.problem.source.depends_on_time
        self.revives = bool(space.problem.source.signals(forcing=False))
        # A fit to direct solves in 2D. It is a count and not a clock, so that runs repeat.
        unknowns = space.problem.dofs if self.gauge.is_nodal else len(like)
        self.factorization = min(math.sqrt(unknowns) / 10, 12.0)

    def first_pace(self, step: Step) -> Pace:
        return Pace((step.time,), self.gauge(step.past[0]).mean)

    def attempt(self, step: Step, pace: Pace, planned: Planned) -> Attempt:
        """Go on from `step`. `pace` becomes that of the last new step."""
        attempt = (self._open if planned.opens else self._step)(step, pace, planned.time)
        pace.note(attempt.size)
        return attempt

    def _step(self, step: Step, pace: Pace, time: float) -> Attempt:
        stop, when = self._steps.next_jump(step.time), self._steps.when(time)
        left = (stop - time) / (time - step.time) if stop == self._steps.end else math.inf
        left = 0.0 if self.revives else left
        past, times, weight = step.past, pace.times, pace.weight
        values, slopes = lagrange(times, time)
        shares = values - weight * slopes
        start = self.gauge.sum_of(shares, past)
        guess = self.gauge.sum_of(lagrange(times[:3], time)[0], past)
        weights = Weights(shares, np.array([weight]))
        window = weights.window(times, time, self._integrals) if self._timed else None
        stage = Stage(weight, when, start, guess, window=window)
        solved, size, distance = self._solve(
            stage, pace, past[0], left, self.tolerance * self.resolution
        )
        pace.times = (time, *times[:3])
        length, states = time - step.time, (solved.u, *past[:3])
        new = Step(step.number + 1, time, length, states, solved[:2], weights, (solved,), pace)
        return Attempt([new], size, distance)

    def _open(self, step: Step, pace: Pace, time: float) -> Attempt:
        """Three equal steps to `time` from one state, which may be rough.

        A chain of implicit Euler steps damps what is rough, and its last three links are combined
        to second order.
        """
        space, weight, steps = self.space, pace.weight, [step._replace(past=step.past[:1])]
        times = [*(step.time + (time - step.time) * np.array([1, 2]) / 3).tolist(), time]
        # The k-th Euler step gives u + k w u' + k (k + 1) w² u''/2.
        links, reach = np.arange(1, CHAIN + 1), (np.array(times) - step.time) / weight
        moments = np.column_stack([links**0, links, links * (links + 1)])
        powers = np.vander(reach, 3, increasing=True)
        mixes, taylor = np.zeros((3, CHAIN)), np.linalg.inv(moments[-3:])
        mixes[:, -3:] = powers @ taylor
        # How much of the volume up to each of the times each link must deliver.
        volumes = np.diff(moments @ np.linalg.inv(powers), axis=0, prepend=0.0) / weight
        chain, stages = [step.past[0]], []
        for k, shares in enumerate(volumes.tolist(), 1):
            spans = tuple((share, step.time, t) for share, t in zip(shares, times, strict=True))
            window = Window(spans, self._integrals) if self._timed else None
            guess = chain[-1] if k < 3 else 2 * chain[-1] - chain[-2]
            stage = Stage(weight, step.time + k * weight, chain[-1], guess, window=window)
            solved, size, _ = self._solve(stage, pace, chain[-1], math.inf, self.tolerance)
            chain.append(solved.u)
            stages.append(solved)

        gains = np.diff(weight * np.cumsum(mixes[:, ::-1], axis=1)[:, ::-1], axis=0, prepend=0.0)
        for t, mix, gain in zip(times, mixes, gains, strict=True):
            before, state = steps[-1], combined(mix[-3:], chain[-3:])
            if space.inhomogeneous:
                state = space.mended(state, self._steps.when(t), before.past[0])
            weights = Weights(np.eye(len(before.past))[0], gain)
            reached = before.number + 1, t, t - before.time, (state, *before.past), solved[:2]
            steps.append(Step(*reached, weights, tuple(stages), interior=True))
        # The first state may be rough, so no polynomial goes through it.
        pace.times, pace.opened, pace.opening = tuple(times[::-1]), step.time, times[1] - times[0]
        last = steps[3]._replace(past=steps[3].past[:3], pace=pace, interior=False)
        smooth, first = combined(taylor[0], chain[-3:]), step.past[0]
        scale = pace.scale(size, self.gauge(chain[-1], chain[-2]), self.resolution, math.inf)
        distance = self.gauge(first, smooth).relative_to(scale)
        return Attempt([*steps[1:3], last], size, distance)

    def _solve(
        self, stage: Stage, pace: Pace, before: Array, left: float, goal: float
    ) -> tuple[Solved, Size, float]:
        """The solution, its size, and its distance from the guess `stage.at`."""
        space, gauge, guess = self.space, self.gauge, stage.at
        assert guess is not None and stage.start is not None
        if not gauge.is_nodal:
            space.stored = stage.start, gauge.stored(stage.start)
        goal = max(min(goal, self._roughest), space.noise)
        at, linear = guess, not space.problem.source.depends_on_u
        jacobians, last, scale = 0, 0.0, None
        pace.contraction = min(max(AGEING * pace.contraction, 0.005), 1.0)
        for _ in range(MAX_ITERATIONS):
            if pace.surplus > self.factorization and not last:
                if (jacobians := jacobians + 1) > self._most_jacobians:
                    break
                pace.freeze(Frozen(space.constrain(at, stage.time), stage.time))
            stage = stage._replace(at=at, frozen=pace.frozen)
            try:
                u = space.solve(stage, (at,))
            except SolverError:
                if not pace.frozen:
                    raise
                break  # a Jacobian may be indefinite, which a shorter step cures
            size = gauge(u)
            scale = scale or pace.scale(size, gauge(u, before), self.resolution, left)
            change = gauge(u, at).relative_to(scale)
            if last:
                pace.contraction = pace.measured = min(change / last, 1.0)
                pace.surplus += change > goal
            if change * pace.contraction <= goal or (linear and change < math.inf):
                pace.surplus += (pace.measured or 0.0) > SLOW and change > 0.01 * goal
                distance = change if at is guess else gauge(u, guess).relative_to(scale)
                # With a Jacobian the source is that at u, as nearly as the iteration came.
                stage = stage._replace(at=None, frozen=None) if pace.frozen else stage
                return Solved(stage, u, space.supplied), size, distance
            if linear:
                break
            if change == math.inf or (last and pace.contraction > STALLED):
                pace.surplus, last, scale = math.inf, 0.0, None
                at = at if jacobians else guess
            else:
                at, last = u, change
        raise NewtonFailure("Newton's method did not converge")


def lagrange(times: Sequence[float], time: float) -> tuple[Array, Array]:
    """The weights that give the value and the slope at `time` of a polynomial through `times`."""
    values, slopes = [], []
    for node in times:
        others = [t for t in times if t != node]
        values.append(math.prod((time - t) / (node - t) for t in others))
        slopes.append(values[-1] * sum(1 / (time - t) for t in others))
    return np.array(values), np.array(slopes)
