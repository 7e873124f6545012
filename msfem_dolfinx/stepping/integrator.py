"""The integrator. It takes the steps of any system, by any scheme, at any lengths."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..support.parallel import Array, largest
from .newton import Goal, StepFailure
from .schemes import Scheme, Solve, Stage
from .sizes import Swing
from .system import Solved, System
from .weights import Weights


class Measured(NamedTuple):
    """An error-controlled step's relative error, the swing of u up to it, and the probes' error."""

    error: float
    swing: Swing
    probed: float = 0.0


class Step(NamedTuple):
    """Where a run stands. The state that a run starts or resumes from has no stages.

    Attributes:
        times: Those of the `states`.
        states: The latest ones since the data last jumped, newest first.
        weights: How the newest is made of the earlier ones and of the `stages`.
    """

    number: int
    times: tuple[float, ...]
    states: tuple[Array, ...]
    stages: tuple[Solved, ...] = ()
    weights: Weights | None = None
    measured: Measured | None = None

    @property
    def time(self) -> float:
        return self.times[0]

    @property
    def length(self) -> float:
        return self.times[0] - self.times[1] if len(self.times) > 1 else 0.0

    def at(self, time: float, count: int = 4) -> Array:
        """Dense output: the polynomial through the latest `count` states, at any time."""
        return combined(lagrange(self.times[:count], time)[0], self.states)


class Steps(Protocol):
    """How long the steps of a run are."""

    def is_last(self, step: Step) -> bool: ...

    def after(self, step: Step, system: System, scheme: Scheme) -> Step:
        """The next step. A run may go back to an earlier one and ask again."""


class FailedStep(StepFailure):
    """The step after `step` could not be taken."""

    def __init__(self, cause: str, system: System, step: Step) -> None:
        super().__init__(cause)
        self.system, self.step = system, step


def integrate(system: System, scheme: Scheme, steps: Steps, step: Step) -> Iterator[Step]:
    """Take the steps after this one, and yield each once it is sure to stand."""
    trusted, pending = step, list[Step]()
    while not steps.is_last(before := step):
        with system.clock("stepping"), np.errstate(over="ignore", invalid="ignore"):
            try:
                pending.append(step := steps.after(before, system, scheme))
            except StepFailure as failure:
                raise FailedStep(str(failure), system, before) from None
            stands = system.guard.verify(steps.is_last(step)) if system.guard else True
        if stands is None:
            continue
        if not stands:
            step = trusted
        elif largest(system.comm, step.states[0]) > 1e300:
            raise FailedStep("the solution is no longer finite", system, before)
        else:
            yield from pending
        trusted, pending = step, []


def take_step(
    system: System,
    step: Step,
    time: float,
    advance: Callable[[Solve, Sequence[Array]], Array],
    weights: Weights,
    guess: Array | None = None,
    goal: Goal | None = None,
) -> Step:
    """The step to `time`, whose state is `advance(solve, past)`. `weights` are those of that."""
    count, events, stages = len(weights.past), system.events, list[Solved]()
    times, past = step.times[:count], step.states[:count]
    latest = list[Array]()
    # The named schemes take a smooth forcing at the times that they name.
    window = weights.window(times, time, events.integrals, bool(goal)) if events.timed else None

    # A scheme must combine stored amounts, and not store a combination, if it is to conserve.
    def carried(u: Array, time: float) -> Array:
        latest[:] = [np.array([u, system.storage(u, time)]) if system.carries else u]
        return latest[0]

    def solve(stage: Stage) -> Array:
        if system.carries and stage.start is not None:
            stage = stage.mapped(lambda both: both[0])._replace(stored=stage.start[1])
        stage = stage._replace(window=window) if window else stage
        stages.append(system.solve(stage, past if guess is None else (guess,), goal))
        return carried(stages[-1].u, stage.time)

    system.begin_step(time - step.time)
    u = advance(solve, list(map(carried, past, times)))
    last = stages[-1] if stages else None
    if system.carries:
        u = last.u if last and u is latest[0] else u[0]
    if not last or u is not last.u or (events.timed and abs(last.stage.time / time - 1) > 1e-9):
        u = system.mended(u, time, past[0])
    return Step(step.number + 1, (time, *times), (u, *past), tuple(stages), weights)


def lagrange(times: Sequence[float], time: float) -> tuple[Array, Array]:
    """The weights that give the value and the slope at `time` of a polynomial through `times`."""
    values, slopes = [], []
    for node in times:
        factors = [((time - t) / (node - t), 1 / (node - t)) for t in times if t != node]
        value, slope = 1.0, 0.0
        for factor, derivative in factors:
            value, slope = value * factor, slope * factor + value * derivative
        values.append(value)
        slopes.append(slope)
    return np.array(values), np.array(slopes)


def combined(shares: Array, states: Sequence[Array]) -> Array:
    """The shares sum to 1. Written in differences, an offset of u takes no round-off from that."""
    result, change = states[0].copy(), np.empty_like(states[0])
    for share, state in zip(shares[1:].tolist(), states[1:], strict=False):
        np.subtract(state, states[0], out=change)
        result += np.multiply(change, share, out=change)
    return result
