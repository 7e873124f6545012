"""Equal steps of a scheme."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ..support.arguments import positive_number
from ..support.errors import InputError
from ..support.limits import MAX_STEPS
from ..support.parallel import Array
from .events import Events
from .integrator import Step, take_step
from .newton import NewtonFailure
from .schemes import SBDF2_START, SCHEMES, Scheme, Solve, Stage
from .system import System
from .weights import Weights, step_weights

# The most past states that a scheme is given.
DEPTH = 3
# A step that fails is tried in at most so many parts, and none is under that share of it.
MOST_PARTS, SHORTEST_PART = 2000, 2.0**-30


class EqualSteps:
    """Steps of at most `step`, from 0 to `end`.

    Attributes:
        times: The start, and the end of each step.
        per_matrix: How many steps use one matrix.
    """

    adaptive = False

    def __init__(self, step: float, end: float) -> None:
        count = positive_number("end", end) / positive_number("step", step)
        if count > MAX_STEPS:
            raise InputError(f"end / step = {count:.3g} is over the limit of {MAX_STEPS:,} steps")
        if abs(count - round(count)) <= 1e-9 * count:
            self._lay_out(step * np.arange(round(count) + 1.0))
        else:
            self._lay_out(np.linspace(0, end, math.ceil(count) + 1))

    def repeated(self) -> "EqualSteps":
        return self

    def is_last(self, step: Step) -> bool:
        return step.number == self.count

    def landings(self, count: int) -> set[float]:
        """Up to `count` times that steps will reach, evenly spread, with the end among them."""
        count = min(count, self.count)
        return {float(self.times[-(-self.count * k // count)]) for k in range(1, count + 1)}

    def depth(self, number: int, events: Events) -> int:
        """How many past states the step with this number may use.

        A formula that reached back over a jump would pump backwards to make up its volume.
        """
        if not len(events.restarts):
            return DEPTH
        before, time = self.times[number - 1 : number + 1].tolist()
        if not (k := int(np.searchsorted(events.restarts, time - 1e-6 * self.length))):
            return DEPTH
        since = math.floor((before - events.restarts[k - 1]) / self.length + 1e-6)
        return min(max(since + 1, 1), DEPTH)

    def after(self, step: Step, system: System, scheme: Scheme) -> Step:
        events, length, time = system.events, self.length, float(self.times[step.number + 1])
        count = min(len(step.states), self.depth(step.number + 1, events))

        def aligned(stage: Stage) -> Stage:
            # Stages from both sides of a jump would combine to boundary values that are on neither.
            aside = len(events.misplaced) and abs(stage.time - time) > 1e-6 * length
            if aside and (abs(events.misplaced - time) < (1 - 1e-6) * length).any():
                return stage._replace(time=time, source_time=stage.when)
            return stage

        def advance(solve: Solve, past: Sequence[Array]) -> Array:
            return scheme.advance(lambda stage: solve(aligned(stage)), past, step.time, length)

        if not system.linear and scheme is SCHEMES["sbdf2"] and count == 1:
            scheme = SBDF2_START if system.mobile else SCHEMES["implicit-euler"]
        if any(scheme is ours for ours in SCHEMES.values()):  # a user's may change with time
            weights = _weights(scheme, count, length)
        else:
            weights = step_weights(advance, count)
        try:
            return take_step(system, step, time, advance, weights)
        except NewtonFailure:
            if system.linear:
                raise
        return _in_parts(system, step, time)

    def _lay_out(self, times: Array) -> None:
        self.times, self.count, self.length = times, len(times) - 1, float(times[1])
        self.end, self.per_matrix = float(times[-1]), self.count


def _in_parts(system: System, step: Step, time: float) -> Step:
    """A step on which Newton's method has failed, as Euler steps that are short enough."""

    def advance(solve: Solve, past: Sequence[Array]) -> Array:
        u, done, part = past[0], 0.0, 0.5
        for _ in range(MOST_PARTS):
            try:
                u = solve(Stage(part * length, time - (1 - done - part) * length, u))
            except NewtonFailure:
                if (part := part / 2) < SHORTEST_PART:
                    raise
                continue
            if (done := done + part) == 1:
                return u
            part = min(2 * part, 1 - done)
        raise NewtonFailure("Newton's method did not converge")

    length = time - step.time
    taken = take_step(system, step, time, advance, Weights(np.ones(1), np.array([length])))
    parts = np.array([solved.stage.weight for solved in taken.stages])
    return taken._replace(weights=Weights(np.ones(1), parts))


@lru_cache(maxsize=16)
def _weights(scheme: Scheme, count: int, length: float) -> Weights:
    return step_weights(lambda solve, past: scheme.advance(solve, past, 0.0, length), count)
