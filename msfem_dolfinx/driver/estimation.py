"""The observers that estimate a run's error."""

import math
from contextlib import suppress

from ..estimate.companion import Spaces, final_state, time_error
from ..estimate.equilibrium import instability_warning
from ..estimate.estimator import ResidualEstimator
from ..estimate.propagation import PropagatedError
from ..estimate.response import LOOSE
from ..estimate.scale import Estimate, Estimates, Scale
from ..problem.fine_solver import shifted_solver
from ..stepping.fine_space import FineSpace
from ..stepping.schemes import Stage
from ..stepping.space import Space, Stored
from ..support.errors import SolverError
from ..support.parallel import Array, extremes
from ..support.stopwatch import Stopwatch
from .observers import Observer
from .solution import Solution, State

NONE = Estimate(0.0, 0.0)
UNCHECKED_SPACE = "error that the dynamics magnify, or that spreads beyond a neighborhood"
UNCHECKED_TIME = "the error of the time steps"
UNCHECKED_STABILITY = "whether the steady state is stable"


class Estimation(Observer):
    """Gives a solution its `estimates`.

    Args:
        space: Where the run takes place.
        estimator: What reads the run's residuals. A fine run has none.
        companions: Makes the spaces for further runs. Without it, only residuals are read.
    """

    def __init__(
        self, space: Space, estimator: ResidualEstimator | None, companions: Spaces | None
    ) -> None:
        self._space, self._estimator, self._companions = space, estimator, companions
        self._propagated: PropagatedError | None = None
        self._swing = 0.0

    def start(self, state: State, stored: Stored | None) -> None:
        space = self._space
        self._swing = stored.meta.get("swing", 0.0) if stored else 0.0
        if self._estimator and self._companions and space.setting.duration:
            with space.clock("estimate"):
                self._propagated = PropagatedError(space)
                if stored:
                    self._propagated.resume(stored)
                else:
                    self._propagated.start(state.values)

    def observe(self, state: State) -> None:
        with self._space.clock("estimate"):
            if self._propagated:
                self._propagated.observe(state.taken, state.last)
            if state.report:
                low, high = extremes(self._space.problem.comm, state.values)
                self._swing = max(self._swing, high - low)

    def save(self, stored: Stored) -> None:
        stored.meta["swing"] = self._swing
        if self._propagated:
            self._propagated.save(stored)

    def conclude(self, solution: Solution) -> None:
        space, setting, u = self._space, self._space.setting, solution.values
        if not setting.duration and space.problem.source.depends_on_u:
            with space.clock("estimate"):
                self._check_stability(solution)
        if not (setting.duration or self._estimator):
            solution.estimates = Estimates(NONE, NONE)
            return
        # A companion may run in this very space. Its time is the estimate's, and it has no flows.
        clock, space.clock, space.meters = space.clock, Stopwatch(), None
        with clock("estimate"):
            initial = setting.start.values if setting.duration else None
            scale, error = Scale(space.problem, u, initial, self._swing), self._error(solution)
            if error is not None:
                distance = scale.of(error)
            elif self._estimator:
                distance = self._from_residual(solution, scale)
                solution.unchecked.append(UNCHECKED_SPACE)
            else:
                distance = NONE
            time: Estimate | None = NONE
            if setting.duration and self._companions:
                # The companions of a run on fine vectors are fine runs.
                u = u + error if space.leftover is not None and error is not None else u
                time = time_error(setting, self._companions, u, scale)
            elif setting.duration:
                time = None
                solution.unchecked.append(UNCHECKED_TIME)
        space.clock, solution.estimates = clock, Estimates(distance, time)
        if error is not None and self._estimator and not self._estimator.inherits:
            solution.history[-1].estimate = distance.energy

    def _check_stability(self, solution: Solution) -> None:
        """It takes a fine solver, which a run in a basis has only with the full estimate."""
        if self._companions or not self._estimator:
            with suppress(SolverError, MemoryError):
                warning = instability_warning(self._space.setting, solution.values)
                solution.warnings += filter(None, [warning])
                return
        solution.unchecked.append(UNCHECKED_STABILITY)

    def _error(self, solution: Solution) -> Array | None:
        """The fine solution with the same steps, less the run's. None if it is not found."""
        if not (self._estimator and self._companions):
            return None
        if self._propagated and not self._propagated.lost:
            return self._propagated.error
        setting, problem, u = self._space.setting, self._space.problem, solution.values
        fine = FineSpace(setting)
        try:
            if not (setting.duration or problem.source.depends_on_u or fine.closed):
                residual = fine.residual(Stage(1.0, 0.0, None), u)
                return shifted_solver(problem, 0.0, 1).solve(residual, LOOSE)
            if solution.reference:
                return solution.reference.values - u
            return final_state(fine, setting.steps.repeated()) - u
        except (SolverError, MemoryError):  # the run's own answer is worth keeping
            return None

    def _from_residual(self, solution: Solution, scale: Scale) -> Estimate:
        assert self._estimator is not None
        if self._estimator.latest is None:  # the run was resumed at its end
            return Estimate(*[solution.estimate or 0.0] * 2)
        energy, l2 = scale.of_norms(*self._estimator.latest)
        # By duality, a Galerkin solution is also off smoothly, by the square of its energy error.
        return Estimate(energy, math.hypot(l2, energy * min(energy, 1.0)))
