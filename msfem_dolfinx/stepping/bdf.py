"""The backward differentiation formula of error-controlled steps, and the error of one step.

A step solves u - weight u' = p - weight p', where p is the polynomial through the past states: the
form with a fixed leading coefficient (Jackson and Sacks-Davis). With four states and equal steps of
11/6 of the weight, that is BDF3. It keeps its order at other lengths, so that one factorization
serves a range of them. With one state and a step as long as the weight, it is implicit Euler.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..support.parallel import Array
from .events import Events
from .integrator import Measured, Step, combined, lagrange, take_step
from .newton import JACOBIANS, Goal
from .schemes import Stage
from .sizes import FLAT, Size, Swing, scale_of
from .system import System
from .weights import Weights

# The lengths that a weight serves, as its multiples. The formula is stable from 1.45 to 3.2, and
# these margins keep its parasitic roots under 0.85.
SHORTEST, LONGEST = 1.67, 2.6
# The most that Newton's method may leave, at any tolerance. More would hide its divergence in a few
# cells, as behind a thin front.
ROUGHEST = 2e-3


class Planned(NamedTuple):
    """The time that a step reaches, and its weight. One as long as its weight is a start-up."""

    time: float
    weight: float

    def starts_up(self, before: float) -> bool:
        return self.time - before < 1.1 * self.weight


@dataclass
class Bdf:
    """Takes steps of given lengths, with the source solved to well under their error.

    Attributes:
        jacobians: How many a step may factor before it fails.
        measures: Whether a step needs its error, even if Newton's method does not.
    """

    system: System
    events: Events
    tolerance: float
    jacobians: int = JACOBIANS
    measures: bool = True

    def __post_init__(self) -> None:
        # Differences magnify the noise of inexact solves, and shorter steps would not lessen it.
        self.tolerance = max(self.tolerance, 4 * self.system.noise)
        self.resolution = self.tolerance ** (1 / 3)  # the share of u by which a step changes it

    def step(self, before: Step, planned: Planned, starts_up: bool) -> Step:
        system, (time, weight), count = self.system, planned, 1 if starts_up else 4
        values, slopes = lagrange(before.times[:count], time)
        shares, when = values - weight * slopes, self.events.when(time)
        latest = list[tuple[Array, Size, Swing]]()
        goal = max(min(self.tolerance * self.resolution, ROUGHEST), system.noise)

        def is_met(u: Array, change: Array, contraction: float) -> bool:
            latest[:] = [(u, *self._scale(u, time, before, self.swing(before)))]
            return contraction * system.size(change).relative_to(latest[0][1]) <= goal

        step = take_step(
            system,
            before,
            time,
            lambda solve, past: solve(Stage(weight, when, combined(shares, past))),
            Weights(shares, np.array([weight])),
            before.at(time, min(count, 3)),
            Goal(is_met, self.jacobians),
        )
        if latest and latest[0][0] is step.states[0]:
            return self._with_error(step, *latest[0][1:])
        return self.measured(step, self.swing(before)) if self.measures or latest else step

    def measured(self, step: Step, swing: Swing) -> Step:
        """`step` with its error, which follows from its states."""
        before = Step(step.number - 1, step.times[1:], step.states[1:])
        return self._with_error(step, *self._scale(step.states[0], step.time, before, swing))

    def roughness(self, step: Step, planned: Planned) -> float:
        """What a few Euler steps take from the state, relative to what they leave of it."""
        u = first = step.states[0]
        for _ in range(5):
            before, u = u, self.system.solve(Stage(planned.weight, planned.time, u, first), (u,)).u
        last = Step(0, (step.time,), (before,))
        return self.system.size(first - u).relative_to(
            self._scale(u, planned.time, last, self.swing(step))[0]
        )

    def probed(self, step: Step, weight: float) -> Measured:
        """The error that a start-up leaves in the probes, and the swing up to three Euler steps on.

        The second difference of those has that error's size in every mode, however stiff.
        """
        readings = []
        for _ in range(3):
            step = self.step(step, Planned(step.time + weight, weight), starts_up=True)
            readings.append(self.system.probes(step.states[0]))
        swing = self.swing(step)
        return Measured(
            0.0, swing, swing.share(np.diff(readings, 2, axis=0)[0], self.system.driven)
        )

    def swing(self, step: Step) -> Swing:
        if step.measured:
            return step.measured.swing
        size = self.system.size(step.states[0])
        return Swing(size.spread, size.mean, size.mean).reading(self.system.probes(step.states[0]))

    def _with_error(self, step: Step, scale: Size, swing: Swing) -> Step:
        """The error is the cube of the length times u''', from the distance to a prediction."""
        (time, *earlier), error, probed = step.times[:4], 0.0, 0.0
        if len(probes := self.system.probes(step.states[0])):
            swing = swing.reading(probes)
        if len(earlier) == 3:
            distance = step.states[0] - combined(lagrange(earlier, time)[0], step.states[1:])
            # After a cut in length, a kink shows in the distance alone.
            factor = max(6 * math.prod(step.length / (time - t) for t in earlier), 1 / 3)
            error = factor * self.system.size(distance).relative_to(scale)
            if len(probes) and len(step.states) > 4:  # else the prediction is from before a jump
                probed = factor * swing.share(self.system.probes(distance), self.system.driven)
        return step._replace(measured=Measured(error, swing, probed))

    def _scale(self, u: Array, time: float, before: Step, swing: Swing) -> tuple[Size, Swing]:
        events, size = self.events, self.system.size(u)
        # Later data swamps what is left of a decay, but a reaction that changes may revive it.
        left = 0.0 if events.revives else math.inf
        if not (events.revives or events.next_jump(before.time) < events.end):
            left = (events.end - time) / (time - before.time)
        change, swing = self.system.size(u - before.states[0]), swing.including(size)
        scale = scale_of(size, change, swing, self.resolution, left)
        return Size(*np.fmax(scale, FLAT * self.system.driven)), swing
