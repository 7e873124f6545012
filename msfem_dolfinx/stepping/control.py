"""A step, and the two ways to lay steps out: equal ones, and error-controlled ones."""

import copy
import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..problem.problem import Problem
from ..problem.schedule import SAME_TIME, just_before
from ..support.arguments import fraction, positive_number
from ..support.errors import InputError
from ..support.limits import MAX_REPORTS, MAX_STEPS
from ..support.parallel import Array
from .events import Events
from .schemes import Stage
from .weights import Weights

# Error-controlled steps with steady data keep a matrix for about this many steps.
FIRST_MATRIX = 25


class Solved(NamedTuple):
    """A stage, its solution, and what the space noted of its source."""

    stage: Stage
    u: Array
    supplied: Any


class Step(NamedTuple):
    """Where a run stands. The state that a run starts or resumes from has no stages.

    Attributes:
        past: The latest states, newest first.
        solved: The last stage, and its solution.
        weights: How the state is made of the step before and of the `stages`.
        pace: What error-controlled steps remember.
        interior: Whether the step was taken together with the next, so that no run can resume here.
    """

    number: int
    time: float
    length: float
    past: tuple[Array, ...]
    solved: tuple[Stage, Array] | None = None
    weights: Weights | None = None
    stages: tuple[Solved, ...] = ()
    pace: Any = None
    interior: bool = False


class Planned(NamedTuple):
    """An error-controlled step: the time that it reaches, its matrix, and whether it opens anew."""

    time: float
    weight: float
    opens: bool


class EqualSteps:
    """Steps of at most `step`, from 0 to `end`. A steady problem takes one of length 0.

    Attributes:
        times: When boundary data is needed. The last is the `end`, which is 0 if the run is steady.
        per_matrix: How many steps use one matrix.
    """

    adaptive = False

    def __init__(self, step: float | None, end: float | None) -> None:
        self.times = np.zeros(2)
        if (step is None) != (end is None):
            raise InputError("give both step and end, or neither for a steady problem")
        if step is not None and end is not None:
            count = positive_number("end", end) / positive_number("step", step)
            if count > MAX_STEPS:
                raise InputError(
                    f"end / step = {count:.3g} is over the limit of {MAX_STEPS:,} steps"
                )
            if abs(count - round(count)) <= 1e-9 * count:
                self.times = step * np.arange(round(count) + 1.0)
            else:
                self.times = np.linspace(0, end, math.ceil(count) + 1)
        self.count, self.length = len(self.times) - 1, float(self.times[1])
        self.end, self.per_matrix = float(self.times[-1]), self.count

    def repeated(self) -> "EqualSteps":
        return self

    def coarsened(self) -> "EqualSteps":
        """Half as many steps, rounded up."""
        return EqualSteps(self.end / math.ceil(self.count / 2), self.end) if self.end else self

    def is_last(self, step: Step) -> bool:
        return step.number == self.count

    def landings(self, count: int) -> set[float]:
        """Up to `count` times that steps will reach, evenly spread, with the end among them."""
        count = min(count, self.count)
        return {float(self.times[-(-self.count * k // count)]) for k in range(1, count + 1)}


class AdaptiveSteps:
    """Steps whose distance from their prediction is within `tolerance`, relative to u.

    That distance is step³ u''', and so is the error that a third-order formula builds up while u
    changes by its own size.

    Attributes:
        outputs: The times on which steps must land, besides the data's jumps.
        taken: Those of the last run.
        stride: Zero to choose the steps, and else how many of those taken make one step.
    """

    adaptive, stride = True, 0.0

    def __init__(self, problem: Problem, end: float, tolerance: float) -> None:
        self.end = positive_number("end", end)
        self.tolerance = fraction("the time tolerance", tolerance)
        self.taken: list[Planned] = []
        self._problem, self.outputs = problem, [self.end]

    @cached_property
    def events(self) -> Events:
        return Events(self._problem, self.end)

    @property
    def count(self) -> int:
        """A guess of how many there will be: for ten time scales of u, and for the data."""
        return math.ceil(10 * self.tolerance ** (-1 / 3)) + self.per_matrix - FIRST_MATRIX

    @property
    def per_matrix(self) -> int:
        """A guess of how many will use one matrix."""
        events = self.events
        driven = math.pi * events.swings * self.tolerance ** (-1 / 3) + 8 * len(events.jumps)
        return FIRST_MATRIX + math.ceil(driven)

    @property
    def times(self) -> Array:
        """Times at which the boundary data shows all that it does."""
        jumps = self.events.jumps
        sides = np.concatenate([jumps * (1 - 1e-9), jumps * (1 + 1e-9), self.events.peaks])
        return np.union1d(np.linspace(0, self.end, 257), sides[sides < self.end])

    def is_last(self, step: Step) -> bool:
        return step.time >= self.end

    def landings(self, count: int) -> set[float]:
        """`count` evenly spread times, with the end among them. The steps will now land there."""
        if count > MAX_REPORTS:
            raise InputError(
                f"reports = {count:,} would each need an error-controlled step to land on it, "
                f"and the limit is {MAX_REPORTS:,}"
            )
        times = set[float]()
        for k in range(1, count + 1):
            common = math.gcd(k, count)  # so that equal fractions give one time
            time = self.end * ((k // common) / (count // common))
            jump = self.next_jump(time - 2e3 * SAME_TIME * self.end)
            times.add(jump if jump < time + 2e3 * SAME_TIME * self.end else time)
        self.outputs = sorted({*self.outputs, *times})
        return times

    def repeated(self) -> "AdaptiveSteps":
        """The same steps, for a run that stays behind this one."""
        return self._replayed(1)

    def coarsened(self) -> "AdaptiveSteps":
        """Steps twice as long, for a run after this one has ended."""
        return self._replayed(2)

    def halved(self) -> "AdaptiveSteps":
        """Each step in two, for a run after this one has ended."""
        return self._replayed(0.5)

    def next_jump(self, time: float) -> float:
        """The first jump after `time`, or the end."""
        jumps = self.events.jumps
        k = int(np.searchsorted(jumps, time, side="right"))
        return float(jumps[k]) if k < len(jumps) else self.end

    def when(self, time: float) -> float:
        """A step that ends on a jump takes the data from before it."""
        return just_before(time) if self.is_jump(time) else time

    def is_jump(self, time: float) -> bool:
        margin = SAME_TIME * self.end
        return time > 0 and self.next_jump(time - margin) <= time + margin

    def _replayed(self, stride: float) -> "AdaptiveSteps":
        other = copy.copy(self)  # it shares `taken`
        other.stride = stride
        return other


Controller = EqualSteps | AdaptiveSteps
