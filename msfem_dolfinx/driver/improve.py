"""`improve_basis`: a global basis, built again with corrected states of a run as snapshots."""

from typing import Any

import numpy as np

from ..deim.options import Deim
from ..estimate.defects import Defects
from ..linalg.solver import Solver
from ..offline.basis import Bases, Basis
from ..offline.construction import Progress
from ..offline.global_modes import global_basis
from ..offline.responses import OWN_TOLERANCE, pilot_for
from ..problem.fine_solver import shifted_solver
from ..stepping.discretization import Discretization, Stored
from ..stepping.fields import FieldSystem
from ..stepping.fine import FineSystem
from ..stepping.schemes import Scheme
from ..stepping.setting import checked_setting
from ..support.arguments import integer
from ..support.errors import InputError
from ..support.parallel import Array, one_thread
from .observers import Observer, ProgressReport, observed_run
from .reduction import Reduction
from .solution import State

# A law changes the shape of u as it goes, so fewer states would not span a run.
FEWEST_WITH_LAWS = 8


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


class FineStates(Observer):
    """The same for fields with laws, whose correction is a fine stage."""

    def __init__(self, system: FieldSystem, count: int) -> None:
        self._defects, self.states = Defects(system, count), list[tuple[Array, float]]()

    def start(self, state: State, stored: Stored | None) -> None:
        self._defects.start(state.taken, None)

    def observe(self, state: State) -> None:
        if state.last or self._defects.is_due(state.taken):
            self.states.append((self._defects.close(state.taken), state.time))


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
    problem: Any = basis.whole if isinstance(basis, Bases) else basis.problem
    basis.require_fits(problem.current())
    setting = checked_setting(problem, step, end, scheme, tolerance=time_tolerance)
    system, count = Reduction(basis, deim).system(setting), integer("states", states)
    corrected: CorrectedStates | FineStates
    if isinstance(system, FieldSystem):
        corrected = FineStates(system, max(count, FEWEST_WITH_LAWS))
    else:
        shift = basis.responses.shift if basis.responses else pilot_for(problem, end).shift
        corrected = CorrectedStates(system, shifted_solver(problem, shift, 20), count)
    shown = [ProgressReport(system, progress, "training")] if progress else []
    observed_run(system, [corrected, *shown], None)
    parts = []
    for k, part in enumerate(basis.parts):
        earlier, options = part.responses, part.options
        modes = part.counts if options["modes"] is None or options["accuracy"] else options["modes"]
        modes = np.broadcast_to(np.ravel(modes), len(part.counts))
        options = options | {"improve": options.get("improve", 0) + states}
        own = [(problem.split(u)[k], time) for u, time in corrected.states]
        horizon = earlier.end if earlier else end
        parts.append(global_basis(part.subdomain, modes, options, horizon, progress, earlier, own))
    return Bases(problem, parts) if isinstance(basis, Bases) else parts[0]
