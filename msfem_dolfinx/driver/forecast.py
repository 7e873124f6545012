"""Whether a basis would pay for itself, judged from the first steps of a fine run."""

import math
from typing import Any

import numpy as np

from ..mesh.geometry import bounding_box
from ..offline.subdomain import coarse_grids
from ..problem.fine_solver import factor_entries
from ..problem.problem import Problem
from ..stepping.discretization import Discretization, Stored
from ..support.parallel import largest
from .observers import Observer
from .solution import State

# Work is counted in fine steps. These are what a global basis and its estimate take, and what a
# step with DEIM does, as measured from 128² to 512² and at 48³ and 64³ cells.
BASIS_WORK, COARSE_SHARE = 150, 0.05
# A step in a basis also has an overhead, which is worth a fine step whose factor has this many
# entries, as on 115² cells.
OVERHEAD = 5e5
# A fine step with laws takes about so many solves.
DEARER = 5
# A mobility or a storage whose slope varies by this factor over the range of u makes fronts.
SHARP = 100.0
# A basis may fall short, and then its work is lost. So it must promise this many times its cost.
MARGIN = 2.0
# No forecast is made from fewer steps, or while they still lengthen by this from one third of
# the steps to the next. A rough start holds them short for some tens of steps.
FEWEST_STEPS, STEADY_PACE = BASIS_WORK // 2, 1.3


class BasisPays(Exception):
    """The fine run should stop. The text says why."""


class Forecast(Observer):
    """Watches a fine run, and raises `BasisPays` if so many steps are still to come.

    Attributes:
        obstacle: Why a basis was not tried, although the steps were many.
    """

    def __init__(self, system: Discretization) -> None:
        self._setting, self._reacts, self._times = system.setting, system.reacts, [0.0]
        self.obstacle: str | None = None

    def start(self, state: State, stored: Stored | None) -> None:
        """The data, or the user, may set the number of steps. Then no fine step is needed."""
        self._judge(state, self._setting.steps.per_matrix)

    def observe(self, state: State) -> None:
        setting, times = self._setting, self._times
        times.append(state.time)
        third = state.step // 3
        if self.obstacle or state.step < FEWEST_STEPS or state.step % (1 + state.step // 100):
            return
        earlier, later = np.diff([times[-1 - 2 * third], times[-1 - third], times[-1]])
        if later > STEADY_PACE * earlier:
            return
        left, events = (setting.duration - state.time) * third / later, setting.events
        if not self._reacts and left > FEWEST_STEPS and (done := events.travelled(state.time)):
            left = min(left, state.step * (events.travelled(events.end) / done - 1))
        self._judge(state, left)

    def _judge(self, state: State, left: float) -> None:
        problem = self._setting.problem
        entries = factor_entries(problem.parts[0]) * (DEARER if problem.laws else 1)
        share = COARSE_SHARE + OVERHEAD / entries
        if left - share * (left + state.step) > MARGIN * BASIS_WORK:
            self.obstacle = self._obstacle(state)
            if self.obstacle is None:
                raise BasisPays(
                    f"about {left + state.step:.0f} steps are needed, and a basis costs as much "
                    f"as {BASIS_WORK} on the fine grid"
                )

    def _obstacle(self, state: State) -> str | None:
        problem = self._setting.problem
        if self._setting.events.moves:
            return "no small space follows a source that moves"
        if problem.laws:
            return _fronts(problem, state)
        if problem.source.depends_on_u:
            slopes = self._setting.reaction.rates(state.values, state.time)[2]
            if _is_thin(problem, largest(problem.comm, np.nan_to_num(slopes).clip(min=0))):
                return "the source makes fronts that are thinner than a coarse cell"
        return None


def _fronts(problem: Any, state: State) -> str | None:
    """What may make fronts in fields with laws."""
    fields = list(problem.split(state.values))
    for equation in (part.equation for part in problem.parts):
        if equation.transport:
            return "a basis gains nothing on fronts that a flow carries"
        if equation.contrast(fields) > SHARP:
            return "the laws make fronts that are thinner than a coarse cell"
        if _is_thin(equation.problem, equation.growth(fields)):
            return "the source makes fronts that are thinner than a coarse cell"
    return None


def _is_thin(problem: Problem, growth: float) -> bool:
    """A front is about (κ / growth)^½ wide. Under half a coarse cell, a basis misses it by 1 %."""
    lower, upper = bounding_box(problem.mesh)
    width = float(((upper - lower) / coarse_grids(problem)[0]).max())
    return math.sqrt(problem.typical_kappa) < 0.5 * width * math.sqrt(growth)
