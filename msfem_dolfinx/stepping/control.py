"""Controllers, which tell the time loop how long each step is."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from ..support.arguments import positive_number
from ..support.errors import InputError
from ..support.limits import MAX_STEPS
from ..support.parallel import Array
from .schemes import Stage


class Step(NamedTuple):
    """Where a run stands: its latest states, newest first, and the last stage with its solution.

    The state that a run starts or resumes from has no stage.
    """

    number: int
    time: float
    length: float
    past: tuple[Array, ...]
    solved: tuple[Stage, Array] | None = None


class Controller(Protocol):
    """What a run needs to know of its steps.

    Attributes:
        times: When boundary data is needed. The last is the end, which is 0 if the run is steady.
    """

    times: Array

    def following(self, step: Step) -> tuple[float, float]:
        """The length of the next step, and the time that it reaches."""

    def is_last(self, step: Step) -> bool: ...

    def landings(self, count: int) -> set[float]:
        """Up to `count` times that steps will reach, evenly spread, with the end among them."""


class EqualSteps:
    """Steps of at most `step`, from 0 to `end`. A steady problem takes one of length 0."""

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

    def following(self, step: Step) -> tuple[float, float]:
        return self.length, float(self.times[step.number + 1])

    def is_last(self, step: Step) -> bool:
        return step.number == self.count

    def landings(self, count: int) -> set[float]:
        count = min(count, self.count)
        return {float(self.times[-(-self.count * k // count)]) for k in range(1, count + 1)}
