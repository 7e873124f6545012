"""The steps of an error-controlled run again: the same ones, every second one, or each halved."""

import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..control import AdaptiveSteps, Planned, Step
from ..space import Space
from .bdf import CHAIN, LONGEST, SHORTEST, Stepper

# A weight that serves this many steps is worth a matrix in the run with doubled steps too.
LASTING = 8


def replayed_steps(space: Space, step: Step, steps: AdaptiveSteps) -> Iterator[list[Step]]:
    """The steps after this one, in the groups in which they are taken."""
    plan = {0.5: _halved, 1: lambda taken: taken, 2: _every_second}[steps.stride](steps.taken)
    stepper = Stepper(space, step.past[0], steps)
    while True:
        planned = plan[bisect_right(plan, step.time, key=lambda planned: planned.time)]
        pace = replace(step.pace or stepper.first_pace(step))
        pace.reweigh(planned.weight)
        attempt = stepper.attempt(step, pace, planned)
        yield attempt.steps
        step = attempt.steps[-1]


def _halved(taken: list[Planned]) -> list[Planned]:
    plan = list[Planned]()
    for planned in taken:
        start = plan[-1].time if plan else 0.0
        times = np.linspace(start, planned.time, 7 if planned.opens else 3).tolist()
        if planned.opens:  # it is three steps long
            plan.append(Planned(times[3], planned.weight / 2, True))
        plan += [Planned(t, planned.weight / 2, False) for t in times[4 if planned.opens else 1 :]]
    return plan


def _every_second(taken: list[Planned]) -> list[Planned]:
    """Half as many steps from each opening to the next, with few changes of weight."""
    plan = list[Planned]()
    openings = [k for k, planned in enumerate(taken) if planned.opens]
    for first, last in pairwise([*openings, len(taken)]):
        run, start = taken[first:last], taken[first - 1].time if first else 0.0
        if len(run) < 4:
            plan += run
            continue
        times = [*np.linspace(start, run[0].time, 4)[:3], *(planned.time for planned in run)]
        weights = [run[0].weight] * 3 + [planned.weight for planned in run]
        # Where the count is odd, all steps grow a little more.
        places = np.linspace(0, len(times) - 1, (len(times) - 1) // 2 + 1)[3:]
        ends = [*np.interp(places[:-1], range(len(times)), times).tolist(), run[-1].time]
        weight = 2 * weights[0]
        while CHAIN * weight >= ends[0] - start:  # an opening's stages must end within it
            weight /= 2
        plan.append(Planned(ends[0], weight, True))
        for place, (before, time) in zip(places[1:].tolist(), pairwise(ends), strict=True):
            # The error's constant depends on length / weight, so only a passing weight is left out.
            k = math.ceil(place - 1e-9)
            serves = 0.9 * SHORTEST <= (time - before) / weight <= 1.15 * LONGEST
            if not serves or weights[k : k + LASTING].count(weights[k]) == LASTING:
                weight = 2 * weights[k]
            plan.append(Planned(time, weight, False))
    return plan
