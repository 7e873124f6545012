"""The error of a run's steps, from a comparison run with other steps."""

import math
from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..stepping.control import ControlledSteps
from ..stepping.discretization import Discretization
from ..stepping.equal import EqualSteps
from ..stepping.integrator import Step, Steps
from ..stepping.record import at_times, records_of
from ..stepping.schemes import CONTROLLED, SCHEMES
from ..stepping.setting import Setting
from ..support.errors import SolverError
from ..support.parallel import Array, Mask
from .scale import Scale
from .swings import Swings

# Steps are lengthened at most this much, and no fewer than that many are taken: with fewer, a
# scheme's start-up hides its order.
LONGEST, FEWEST = 32, 12
# Each e-fold by which u has fallen takes this many more. A mode that longer steps would not resolve
# may be most of what is left, and its error may be the same at two lengths.
PER_FOLD = 2
# A comparison run that ends farther than this from the run is past the range in which the error
# grows as a power of the step.
TRUSTED = 0.15
# Beside laws, whose steps are dear, longer ones may follow smooth data to this share of its range.
UNSEEN = 0.01
# For a comparison run with error-controlled steps, which must be well ahead of one in doubt.
TOLERANCE = 2e-3
# The error of a start is found by splitting this many steps, each into that many parts.
SPLIT, PARTS = 4, 8


class Run(NamedTuple):
    """What a run ended at, and what its errors are measured by."""

    u: Array
    scale: Scale
    swings: Swings

    def distance(self, rows: Array, u: Array, volumes: int) -> Array:
        """That of another run: in the two norms at its end, then in each recorded number."""
        ours = self.swings.rows
        rows[:, 1 : 1 + volumes] += at_times(ours, rows[:1, 0])[:, 1 : 1 + volumes] * (
            rows[0, 0] > 0
        )
        times = ours[(ours[:, 0] >= rows[0, 0]) & (ours[:, 0] <= rows[-1, 0]), 0]
        times = min(times, rows[rows[:, 0] >= ours[0, 0], 0], key=len)
        errors = at_times(rows, times) - at_times(ours, times)
        errors[:, 0] = times
        return np.concatenate([self.scale.of(u - self.u), self.swings.of(errors)])


def _ends(
    other: Discretization, steps: Steps, start: Step | None = None
) -> list[tuple[Array, Array, int]]:
    """For each field of another run: its rows, its last values, and how many volumes it has."""
    step, records = start or other.first_step(), records_of(other)
    for record in records:
        record.start(step)
    for step in other.run(step, steps):  # noqa: B020
        for record in records:
            record.add(step)
    given = zip(records, other.problem.split(other.to_fine(step.states[0])), strict=True)
    return [(np.array(record.rows), u, len(record.summed[0])) for record, u in given]


def _distance(
    runs: list[Run], other: Discretization, steps: Steps, start: Step | None = None
) -> Array:
    """`Run.distance` for each field in turn."""
    pairs = zip(runs, _ends(other, steps, start), strict=True)
    return np.concatenate([run.distance(*end) for run, end in pairs])


def _repeated(system: Discretization, runs: list[Run]) -> list[Run]:
    """Fields that gained modes as they ran, run again with all of them.

    A better run has all from the start, and what they mend would count as an error of the steps.
    """
    if system.linear or not system.guard:
        return runs
    setting, found = system.setting, list[Run]()
    with suppress(SolverError):
        ends = _ends(system.comparison(setting, 1.0), setting.steps.repeated())
        for run, (rows, u, _) in zip(runs, ends, strict=True):
            found.append(Run(u, run.scale, swings := copy(run.swings)))
            swings.rows = at_times(rows, swings.rows[:, 0])
    return found or runs


def _norms(runs: list[Run]) -> Mask:
    """Which entries of a `_distance` are norms."""
    return np.concatenate([np.arange(2 + len(run.swings.names)) < 2 for run in runs])


def time_error(system: Discretization, runs: list[Run]) -> Array:
    """Richardson's estimate, or the distance from a better run, as `_distance` lists it."""
    setting, times = system.setting, runs[0].swings.rows[:, 0]
    if isinstance(steps := setting.steps, ControlledSteps):
        # Half the step leaves an eighth of the error. A lower tolerance would leave some steps as
        # they were, and would not show theirs.
        runs = _repeated(system, runs)
        with suppress(SolverError):
            return _distance(runs, system.comparison(setting, 1.0), steps.halved()) * 8 / 7
        tolerance = steps.tolerance / 8
    else:
        for longer, ratio in _longer(setting, steps, runs):
            with suppress(SolverError):
                head = _head(system, steps, longer, ratio)
                other = system.comparison(setting, ratio)
                errors = _distance(runs, other, longer, _after(other, longer, 1, head))
                if (errors[_norms(runs)] if system.linear else errors).max() <= TRUSTED:
                    return np.maximum(errors / (ratio - 1), _early(system, runs, longer.length))
        runs = _repeated(system, runs)
        # Where a jump or a kink falls within a step, the error is about one over their count.
        tolerance = min(TOLERANCE, 0.1 / steps.count if setting.events.timed else 1)
    controlled = ControlledSteps(setting.events, tolerance)
    if isinstance(steps, EqualSteps) and (events := setting.events).timed:
        # Halves do where the steps follow the data, but may misplace a value's jump just as far.
        crossings = events.quickest * steps.length
        follows = crossings < 2 / PARTS and not len(events.misplaced)
        parts = 2 if follows else max(math.ceil(crossings), PARTS)
        # A long table would hold error-controlled steps up at every row.
        if follows or parts * steps.count < controlled.count:
            shorter = EqualSteps(steps.length / parts, steps.end)
            order = setting.scheme.order if follows and not len(events.jumps) else 1
            with suppress(SolverError):
                errors = _distance(runs, system.comparison(setting, 1.0), shorter)
                return errors / (1 - parts**-order)
    controlled.land(times.tolist())
    better = replace(setting, steps=controlled, scheme=CONTROLLED)
    try:
        return _distance(runs, system.comparison(better, 1.0), controlled)
    except SolverError:  # the run has stepped over a blow-up, or out of the source's domain
        return np.ones(len(_norms(runs)))


def _early(system: Discretization, runs: list[Run], until: float) -> Array:
    """The error of the rows within the first long step, from halves of the steps there.

    At a rough start no scheme has its order, so halving is taken to remove only half of it.
    """
    length = float(system.setting.steps.times[1])
    halved = EqualSteps(length / 2, math.ceil(until / length - 1e-6) * length)
    other = system.comparison(system.setting, system.setting.duration / halved.end)
    errors = 2 * _distance(runs, other, halved)
    errors[_norms(runs)] = 0.0
    return errors


def _after(system: Discretization, steps: EqualSteps, count: int, u: Array | None) -> Step | None:
    """Where a run goes on from, if it has these fine values after so many steps."""
    time = float(steps.times[count])
    return None if u is None else Step(count, (time,), (system.from_fine(u, time),))


def _head(
    system: Discretization, steps: EqualSteps, longer: EqualSteps, ratio: float
) -> Array | None:
    """The first of the `longer` steps, made to have `ratio` times the error that the run has there.

    A rough state relaxes within a few steps, and the source acts on it meanwhile. What they miss of
    that stays in u, but follows no power of their length. So it is measured against shorter steps.
    ETD needs none of this: it takes the source at the rough state, which is an error of its order.
    """
    if not system.reacts or system.setting.scheme is SCHEMES["etd"]:
        return None
    other, count = system.comparison(system.setting, 1.0), round(longer.length / steps.length)
    ours, split = EqualSteps(longer.length / count, longer.length), min(SPLIT, count)
    early = other.final_values(steps=EqualSteps(ours.length / PARTS, split * ours.length))
    u = other.final_values(steps=ours)
    return u + (ratio - 1) * (u - other.final_values(_after(other, ours, split, early), ours))


def _longer(
    setting: Setting, steps: EqualSteps, runs: list[Run]
) -> Iterator[tuple[EqualSteps, float]]:
    """Longer steps to try, the cheapest first, and how many times the run's error each has."""
    # Longer steps would miss what data does between them, and lose their order at each kink in it.
    events = setting.events
    kinked = len(events.jumps) or any(
        part.boundary.schedules() or part.source.followed for part in setting.problem.parts
    )
    if (events.timed and (kinked or events.moves or not setting.problem.laws)) or len(
        runs[0].swings.rows
    ) > len(steps.times):
        return
    fallen = max(run.scale.fallen for run in runs)
    count = max(math.ceil(steps.count / LONGEST), FEWEST + int(PER_FOLD * fallen))
    while count <= (steps.count + 1) // 2:
        length = steps.end / count
        follows = events.unseen(np.linspace(0, steps.end, count + 1)) <= UNSEEN
        if follows and not setting.step_warning(
            setting.scheme, runs[0].u, setting.duration, length
        ):
            yield EqualSteps(length, steps.end), (steps.count / count) ** setting.scheme.order
            count *= 2
        count *= 2
