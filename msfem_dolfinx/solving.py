"""`solve`: picks the space that the options describe, runs it, and warns of what fell short."""

import time
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from petsc4py import PETSc

from .checks import instance_or_none, integer, one_of
from .deim.options import Deim, DeimReport
from .deim.space import DeimSpace
from .errors import AccuracyWarning, InputError, SolverError
from .linalg.distributed import Options
from .offline.basis import Basis
from .offline.construction import Progress
from .online.correct import CorrectedSpace
from .online.enrich import EnrichedSpace
from .online.estimate import Estimator
from .online.options import Online
from .parallel import one_thread
from .problem import Problem
from .results import Solution, State
from .run import Run
from .stepping.checks import conservation_warning
from .stepping.coarse import CoarseSpace
from .stepping.fine import FineSpace
from .stepping.loop import time_grid
from .stepping.schemes import SCHEMES, STEADY, Scheme
from .stepping.space import Setting, Space

if TYPE_CHECKING:
    from .io.stored import Checkpoint

# The estimates that draw a warning: at the end, and along the way, where a rough start is usual.
POOR_ESTIMATE, LOST_ESTIMATE = 0.10, 0.25


class Plan:
    """The checked options of a run. Making it compiles and assembles all that runs share."""

    def __init__(
        self,
        problem: Problem,
        basis: Basis | None,
        step: float | None = None,
        end: float | None = None,
        scheme: str | Scheme = "implicit-euler",
        deim: Deim | None = None,
        online: Online | None = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "msfem_",
    ) -> None:
        instance_or_none("basis", basis, Basis)
        instance_or_none("deim", deim, Deim)
        instance_or_none("online", online, Online)
        self.problem, self.basis, self.deim, self.online = problem, basis, deim, online
        self.notes: list[str] = []
        times = time_grid(step, end)
        self.duration = float(times[-1])
        if not isinstance(scheme, Scheme):
            one_of("scheme", scheme, SCHEMES)
            scheme = SCHEMES[scheme]
        self.scheme = scheme if self.duration else STEADY
        if step is not None and times[1] != step:
            self.notes.append(f"end is no multiple of step, so steps of {times[1]:.6g} were taken")
        if not (self.duration or problem.boundary.has_dirichlet or problem.source.depends_on_u):
            raise InputError(
                "a steady problem with no Dirichlet side fixes u only up to a constant: "
                "give one side a value"
            )
        if basis is not None:
            basis.require_fits(problem)
        elif deim or online:
            self.notes.append(
                "without a basis, the fine problem was solved: no DEIM, no enrichment"
            )
            self.deim = self.online = None
        if self.duration:
            problem.source.step.value = times[1]
        reaction = problem.source.reaction(self.scheme.integrand)
        self.setting = Setting(problem, reaction, times, petsc_options, petsc_options_prefix)
        _ = problem.mass, problem.stiffness
        if self.duration and (doubt := conservation_warning(self.setting)):
            self.notes.append(doubt)
        PETSc.garbage_cleanup(problem.A.comm)  # in parallel, this frees what earlier runs left

    def space(self) -> Space:
        setting, basis, source = self.setting, self.basis, self.problem.source
        if basis is None:
            return FineSpace(setting)
        if self.online:
            kind = CorrectedSpace if self.online.method == "correct" else EnrichedSpace
            return kind(setting, basis, self.online)
        # A source that never changes is assembled once, which DEIM cannot beat.
        if self.deim and (source.depends_on_u or source.depends_on_time):
            return DeimSpace(setting, basis, self.deim)
        return CoarseSpace(setting, basis)

    def estimator(self, budget: float = 0.0) -> Estimator | None:
        # Earlier steps were solved only to the tolerance, and no residual shows what that cost.
        floor = self.online.goal if self.online and self.duration else 0.0
        return Estimator(self.basis.territory, self.duration, budget, floor) if self.basis else None

    def conclude(self, solution: Solution) -> Solution:
        """Add the warnings that depend on the options, and issue all of them on rank 0."""
        if self.deim and solution.deim is None:
            solution.deim = DeimReport(steps_aside=solution.steps)
        solution.warnings = self.notes + solution.warnings + self._doubts(solution)
        if self.problem.comm.rank == 0:
            for text in solution.warnings:
                warnings.warn(text, AccuracyWarning, stacklevel=4)
        return solution

    def _doubts(self, solution: Solution) -> list[str]:
        if self.basis is None or solution.estimate is None:
            return []
        advice = "use more modes or a finer coarse grid, or turn on online enrichment ([online])"
        if self.online:
            advice = "lower the [online] tolerance, or use more levels or more modes"
        elif self.deim and not self.deim.guard:
            advice = f"turn DEIM's guard on, or {advice}"
        asked = self.basis.options["accuracy"]
        if not solution.estimate <= (1.5 * asked if asked else POOR_ESTIMATE):
            return [f"the estimated energy error is {100 * solution.estimate:.3g} %: {advice}"]
        worst = max(solution.history, key=lambda report: report.estimate or 0.0)
        if worst.estimate and worst.estimate > max(LOST_ESTIMATE, 1.5 * (asked or 0)):
            return [
                f"the estimated energy error was {100 * worst.estimate:.3g} % at "
                f"t = {worst.time:g}, which may have led the solution astray: {advice}"
            ]
        return []


@one_thread()
def solve(
    problem: Problem,
    basis: Basis | None = None,
    *,
    step: float | None = None,
    end: float | None = None,
    scheme: str | Scheme = "implicit-euler",
    deim: Deim | None = None,
    online: Online | None = None,
    reference: bool = False,
    reports: int | None = None,
    watch: Callable[[State], Any] | None = None,
    checkpoint: "Checkpoint | None" = None,
    progress: Progress | None = None,
    petsc_options: Options | None = None,
    petsc_options_prefix: str = "msfem_",
) -> Solution:
    """Solve a problem in a multiscale space, or on the fine grid. All ranks must call it.

    Args:
        problem: What to solve.
        basis: The multiscale space. Without it, the fine problem is solved.
        step: The time step. It is shortened, with a warning, if `end` is no multiple of it.
        end: The final time. Without `step` and `end`, the problem is steady.
        scheme: `"implicit-euler"`, `"etd"`, `"sbdf2"` (second order), or a `Scheme`.
        deim: How to sample the source. With `online` it is assembled in full.
        online: How to enrich the space.
        reference: Also solve the fine problem, and report true errors.
        reports: The rows of the history, evenly spaced. Each costs about two fine steps.
            There are 5 by default, and 20 with `online` or `reference`.
        watch: Called on every rank with the initial `State` and with that of each step. It
            must not change the problem's data, nor fail on some ranks only.
        checkpoint: A `Checkpoint`, to save the run as it goes or to resume it.
        progress: Called with the name of a stage, the work done and the work in all.
        petsc_options: For the linear solver of the fine or the coarse problem.
        petsc_options_prefix: That solver's prefix in PETSc's options database.

    Raises:
        InputError: If the options do not fit the problem.
        SolverError: If the step is too large, Newton's method fails or the solution blows up.
    """
    reports = (20 if online or reference else 5) if reports is None else integer("reports", reports)
    if checkpoint is not None and not hasattr(checkpoint, "keeper"):
        raise InputError(f"checkpoint must be a Checkpoint object or None, not {checkpoint!r:.60}")
    began = time.perf_counter()
    plan = Plan(
        problem, basis, step, end, scheme, deim, online, petsc_options, petsc_options_prefix
    )
    planned = time.perf_counter()
    space = plan.space()
    ready = time.perf_counter()
    keeper = checkpoint.keeper(plan) if checkpoint else None
    run = Run(space, plan.scheme, plan.estimator(), reference, keeper)
    try:
        solution = run.finish(reports, watch, progress)
    except SolverError as error:
        if plan.deim and not plan.deim.guard:
            raise SolverError(f"{error}. The likelier cause is DEIM: turn its guard on") from None
        raise
    solution.seconds["setup"] += planned - began
    solution.seconds["stepping"] += ready - planned
    return plan.conclude(solution)
