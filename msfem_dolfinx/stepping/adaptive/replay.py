"""The steps of an error-controlled run again, or every second one."""

import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..control import AdaptiveSteps, Planned, Step
from ..space import Space
from .bdf import Stepper


def replayed_steps(space: Space, step: Step, steps: AdaptiveSteps) -> Iterator[list[Step]]:
    """The steps after this one, in the groups in which they are taken."""
    plan = steps.taken if steps.stride == 1 else _every_second(steps.taken)
    stepper = Stepper(space, step.past[0], steps)
    while True:
        planned = plan[bisect_right(plan, step.time, key=lambda planned: planned.time)]
        pace = replace(step.pace or stepper.first_pace(step))
        pace.reweigh(planned.weight, step, steps.when(step.time))
        attempt = stepper.attempt(step, pace, planned)
        yield attempt.steps
        step = attempt.steps[-1]


def _every_second(taken: list[Planned]) -> list[Planned]:
    """Half as many steps from each opening to the next, with twice the weights."""
    plan = list[Planned]()
    openings = [k for k, planned in enumerate(taken) if planned.opens]
    for first, last in pairwise([*openings, len(taken)]):
        run, start = taken[first:last], taken[first - 1].time if first else 0.0
        if len(run) < 3:
            plan += run
            continue
        times = [start, (start + run[0].time) / 2, *(planned.time for planned in run)]
        weights = [run[0].weight] * 2 + [planned.weight for planned in run]
        # Where the count is odd, all steps grow a little more.
        places = np.linspace(0, len(times) - 1, (len(times) - 1) // 2 + 1)[2:]
        for k, place in enumerate(places.tolist()):
            time = float(np.interp(place, range(len(times)), times))
            weight = 2 * weights[math.ceil(place - 1e-9) if k else 0]
            # An opening's stages must end within it.
            while not k and 3 * weight > time - start:
                weight /= 2
            plan.append(Planned(time, weight, not k))
    return plan
