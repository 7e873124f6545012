"""`improve_basis`: a global basis, built again with corrected states of a run as snapshots."""

import numpy as np

from ..deim.options import Deim
from ..linalg.solver import Solver
from ..offline.basis import Basis
from ..offline.construction import Progress
from ..offline.global_modes import global_basis
from ..offline.responses import OWN_TOLERANCE, pilot_for
from ..problem.fine_solver import shifted_solver
from ..stepping.discretization import Discretization
from ..stepping.fine import FineSystem
from ..stepping.schemes import Scheme
from ..stepping.setting import checked_setting
from ..support.arguments import integer
from ..support.errors import InputError
from ..support.parallel import Array, one_thread
from .observers import Observer, ProgressReport, observed_run
from .reduction import Reduction
from .solution import State


class CorrectedStates(Observer):
    """Keeps evenly spaced states of a run, each corrected by one fine solve for its residual."""

    def __init__(self, system: Discretization, solver: Solver, count: int) -> None:
        self._system, self._fine, self._solver = system, FineSystem(system.setting), solver
        self._due = np.linspace(system.setting.duration, 0, count, endpoint=False).tolist()
        self.states: list[tuple[Array, float]] = []

    def observe(self, state: State) -> None:
        if state.last or state.time >= self._due[-1]:
            self._due = [time for time in self._due if time > state.time] or [np.inf]
            stage, u, _ = state.taken.stages[-1]
            u = self._system.to_fine(u)
            residual = self._fine.residual(stage.mapped(self._system.to_fine), u)
            self.states.append((u + self._solver.solve(residual, OWN_TOLERANCE), stage.time))


@one_thread()
def improve_basis(
    basis: Basis,
    states: int = 4,
    *,
    step: float | None = None,
    end: float | None = None,
    time_tolerance: float | None = None,
    scheme: str | Scheme = "implicit-euler",
    deim: Deim | None = None,
    progress: Progress | None = None,
) -> Basis:
    """Run a global basis's own problem, and build a basis that holds that run better.

    Some states of the run are corrected by one fine solve each, and join the snapshots. The number
    of functions does not grow past what was asked for. All ranks must call it. The
    arguments that are not listed are those of `solve`, and the step may be a long one.

    Args:
        basis: One with `snapshots="global"`. It is left as it is.
        states: How many to correct, evenly spaced in time.
    """
    if not isinstance(basis, Basis) or basis.options["snapshots"] != "global":
        raise InputError('only a basis with snapshots = "global" can be improved by a run')
    problem, earlier, options = basis.problem, basis.responses, basis.options
    basis.require_fits(problem.current())
    setting = checked_setting(problem, step, end, scheme, tolerance=time_tolerance)
    system, horizon = Reduction(basis, deim).system(setting), earlier.end if earlier else end
    shift = earlier.shift if earlier else pilot_for(problem, end).shift
    corrected = CorrectedStates(
        system, shifted_solver(problem, shift, 20), integer("states", states)
    )
    shown = [ProgressReport(system, progress, "training")] if progress else []
    observed_run(system, [corrected, *shown], None)
    modes = basis.counts if options["modes"] is None or options["accuracy"] else options["modes"]
    modes = np.broadcast_to(np.ravel(modes), len(basis.counts))
    options = options | {"improve": options.get("improve", 0) + states}
    return global_basis(
        basis.subdomain, modes, options, horizon, progress, earlier, corrected.states
    )
