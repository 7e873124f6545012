"""The error of a run's steps, from a comparison run with other steps."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..stepping.control import ControlledSteps
from ..stepping.discretization import Discretization
from ..stepping.equal import EqualSteps
from ..stepping.events import Events, negligible
from ..stepping.integrator import Step
from ..stepping.schemes import CONTROLLED, SCHEMES
from ..stepping.setting import Setting
from ..stepping.stability import step_warning
from ..support.errors import SolverError
from ..support.parallel import Array
from .scale import Estimate, Scale

# Steps are lengthened at most this much, and no fewer than that many are taken: with fewer, a
# scheme's start-up hides its order.
LONGEST, FEWEST = 32, 12
# Each e-fold by which u has fallen takes this many more. A mode that longer steps would not resolve
# may be most of what is left, and its error may be the same at two lengths.
PER_FOLD = 2
# A comparison run that ends farther than this from the run is past the range in which the error
# grows as a power of the step.
TRUSTED = 0.15
# For a comparison run with error-controlled steps, which must be well ahead of one in doubt.
TOLERANCE = 2e-3
# Longer steps miss an event if the data leaves their chord by this share of its range. It lets a
# sine have four steps a period.
MISSED = 0.15
# The error of a start is found by splitting this many steps, each into that many parts.
SPLIT, PARTS = 4, 8


def time_error(system: Discretization, u: Array, scale: Scale) -> Estimate:
    """Richardson's estimate for a run that ended at `u`, or its distance from a better run."""
    setting = system.setting
    if isinstance(steps := setting.steps, ControlledSteps):
        # Half the step leaves an eighth of the error. A lower tolerance would leave some steps as
        # they were, and would not show theirs.
        with suppress(SolverError):
            halved = system.comparison(setting, 1.0).final_values(steps=steps.halved())
            return scale.of(halved - u).times(8 / 7)
        tolerance = steps.tolerance / 8
    else:
        for longer, ratio in _longer(setting, steps, u, scale):
            with suppress(SolverError):
                head = _head(system, steps, longer, ratio)
                other = system.comparison(setting, ratio)
                distance = scale.of(other.final_values(_after(other, longer, 1, head), longer) - u)
                if max(distance) <= TRUSTED:
                    return distance.times(1 / (ratio - 1))
        # Where a jump is misplaced by part of a step, the error is about one over their count.
        tolerance = (
            min(TOLERANCE, 0.1 / steps.count) if len(setting.events.misplaced) else TOLERANCE
        )
    better = replace(setting, steps=ControlledSteps(setting.events, tolerance), scheme=CONTROLLED)
    try:
        return scale.of(system.comparison(better, 1.0).final_values() - u)
    except SolverError:  # the run has stepped over a blow-up, or out of the source's domain
        return Estimate(1.0, 1.0)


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
    setting: Setting, steps: EqualSteps, u: Array, scale: Scale
) -> Iterator[tuple[EqualSteps, float]]:
    """Longer steps to try, the cheapest first, and how many times the run's error each has."""
    events, order = setting.events, setting.scheme.order
    if len(events.misplaced):  # that error depends on where in its step a jump happens to fall
        return
    if _passes_over(events, steps.times):  # longer steps would miss the same
        return
    count = max(math.ceil(steps.count / LONGEST), FEWEST + int(PER_FOLD * scale.fallen))
    while count <= (steps.count + 1) // 2:
        length = steps.end / count
        if follows(events, steps.end, length) and _is_stable(setting, u, length):
            yield EqualSteps(length, steps.end), (steps.count / count) ** order
            count *= 2
        count *= 2


def follows(events: Events, end: float, length: float) -> bool:
    """Whether steps of this length resolve the data, with a factor of two to spare."""
    for start, stop in pairwise([0.0, *events.jumps, end]):
        times = np.linspace(start, stop, max(round((stop - start) / length / 2), 1) + 1)
        if stop - start < 2 * length or events.unseen(times) > MISSED:
            return False
    return True


def _passes_over(events: Events, times: Array) -> bool:
    """Whether these steps miss data that the error-controlled ones of a comparison would see."""
    for start, stop in pairwise([0.0, *events.jumps, times[-1]]):
        within = times[slice(*np.searchsorted(times, [start, stop]))]
        if events.unseen([start, *within, stop]) > negligible(TOLERANCE):
            return True
    return False


def _is_stable(setting: Setting, u: Array, length: float) -> bool:
    return not step_warning(setting.reaction, setting.scheme, u, setting.duration, length)
