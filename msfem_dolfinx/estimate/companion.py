"""The error of a run's steps, from a second run with other steps."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from ..stepping.control import AdaptiveSteps, Controller, EqualSteps, Step
from ..stepping.events import Events, negligible
from ..stepping.loop import first_step, march
from ..stepping.schemes import CONTROLLED, SCHEMES
from ..stepping.setting import Setting
from ..stepping.space import Space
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
# A companion that ends farther than this from the run is past the range in which the error
# grows as a power of the step.
TRUSTED = 0.15
# For a companion with error-controlled steps, which must be well ahead of a run that is in doubt.
TOLERANCE = 2e-3
# Doubled steps of third order should have 8 times the error. Measured, they had 3.5 to 14 times,
# as an opening is of lower order.
DOUBLED = 5.0
# Longer steps miss an event if the data leaves their chord by this share of its range. It lets a
# sine have four steps a period.
MISSED = 0.15
# The error of a start is found by splitting this many steps, each into that many parts.
SPLIT, PARTS = 4, 8
# Makes the space for a companion, from its setting and from how many times the run's error it has.
Spaces = Callable[[Setting, float], Space]


class Head(NamedTuple):
    """The fine values after so many equal steps."""

    steps: int
    values: Array


def time_error(setting: Setting, spaces: Spaces, u: Array, scale: Scale) -> Estimate:
    """Richardson's estimate from longer steps where that holds, and else from better steps."""
    for steps, ratio in _coarser(setting, u, scale):
        try:
            head = _head(setting, spaces, steps, ratio)
            distance = scale.of(final_state(spaces(setting, ratio), steps, head) - u)
        except SolverError:
            continue
        if all(part <= TRUSTED for part in distance):
            return distance.times(1 / (ratio - 1))
    steps = setting.steps
    if isinstance(steps, AdaptiveSteps):
        # A lower tolerance leaves some steps as they were, and would not show their error.
        with suppress(SolverError):
            distance = scale.of(final_state(spaces(setting, 1.0), steps.halved()) - u)
            return distance.times(DOUBLED / (DOUBLED - 1))
    tolerance = steps.tolerance / 8 if isinstance(steps, AdaptiveSteps) else _ahead_of(setting)
    steps = AdaptiveSteps(setting.problem, steps.end, tolerance)
    better = replace(setting, steps=steps, scheme=CONTROLLED)
    try:
        return scale.of(final_state(spaces(better, 1.0)) - u)
    except SolverError:  # the run has stepped over a blow-up, or out of the source's domain
        return Estimate(1.0, 1.0)


def _ahead_of(setting: Setting) -> float:
    """A tolerance for steps that are better than these equal ones.

    Where a jump is misplaced by part of a step, their error is about one over their count.
    """
    misplaced = setting.events.misplaced
    return min(TOLERANCE, 0.1 / setting.steps.count) if len(misplaced) else TOLERANCE


def final_state(space: Space, steps: Controller | None = None, head: Head | None = None) -> Array:
    """The fine values at the end of a run that nobody observes. It may go on from a `head`."""
    if head is None:
        step = first_step(space)
    else:
        assert isinstance(steps, EqualSteps)
        time = float(steps.times[head.steps])
        step = Step(head.steps, time, steps.length, (space.from_fine(head.values, time),))
    (last,) = deque(chain([step], march(space, step, steps)), maxlen=1)
    return space.to_fine(last.past[0])


def _head(setting: Setting, spaces: Spaces, longer: Controller, ratio: float) -> Head | None:
    """The first of the `longer` steps, made to have `ratio` times the error that the run has there.

    A rough state relaxes within a few steps, and the source acts on it meanwhile. What they miss of
    that stays in u, but follows no power of their length. So it is measured against shorter steps.
    ETD needs none of this: it takes the source at the rough state, which is an error of its order.
    """
    steps, scheme = setting.steps, setting.scheme
    if not (isinstance(steps, EqualSteps) and isinstance(longer, EqualSteps)):
        return None
    if not setting.problem.source.depends_on_u or scheme is SCHEMES["etd"]:
        return None
    space, count = spaces(setting, 1.0), round(longer.length / steps.length)
    ours, split = EqualSteps(longer.length / count, longer.length), min(SPLIT, count)
    early = final_state(space, EqualSteps(ours.length / PARTS, split * ours.length))
    u, better = final_state(space, ours), final_state(space, ours, Head(split, early))
    return Head(1, u + (ratio - 1) * (u - better))


def _coarser(setting: Setting, u: Array, scale: Scale) -> Iterator[tuple[Controller, float]]:
    """Longer steps to try, the cheapest first, and how many times the run's error each has."""
    steps = setting.steps
    if isinstance(steps, AdaptiveSteps):
        if 2**3 * steps.tolerance <= TRUSTED:
            yield steps.coarsened(), DOUBLED
        return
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
    """Whether these steps miss data that the error-controlled ones of a companion would see."""
    for start, stop in pairwise([0.0, *events.jumps, times[-1]]):
        within = times[slice(*np.searchsorted(times, [start, stop]))]
        if events.unseen([start, *within, stop]) > negligible(TOLERANCE):
            return True
    return False


def _is_stable(setting: Setting, u: Array, length: float) -> bool:
    return not step_warning(setting.reaction, setting.scheme, u, setting.duration, length)
