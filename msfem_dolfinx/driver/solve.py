"""`solve`: check, choose the system, step, observe, conclude."""

import contextlib
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from ..deim.options import Deim, DeimReport
from ..linalg.distributed import Options
from ..linalg.ownership import adopt
from ..offline.basis import Basis
from ..offline.construction import Progress
from ..offline.responses import step_shift
from ..online.options import Online
from ..problem.problem import Problem
from ..stepping.discretization import Discretization, Stored
from ..stepping.schemes import Scheme
from ..stepping.setting import Setting
from ..support.arguments import integer, one_of
from ..support.errors import AccuracyWarning, InputError, SolverError
from ..support.parallel import one_thread
from ..support.stopwatch import Stopwatch
from ..support.termination import Termination
from .bounds import Bounds
from .estimation import Estimation
from .functionals import Recorder
from .observers import (
    Checkpoints,
    History,
    Observer,
    ProgressReport,
    Soundness,
    Watcher,
    observed_run,
)
from .reduction import Reduction
from .reference import Reference
from .route import Search, Steps
from .solution import Solution, State
from .verdict import doubts

# A warning points to the first caller outside these files.
LIBRARY = (str(Path(__file__).parents[1]), contextlib.__file__.removesuffix(".py"))


class Storage(Protocol):
    """What a run needs of a `Checkpoint`, which lives with the file formats."""

    @property
    def every(self) -> int | None: ...

    def open(
        self, setting: Setting, reduction: Reduction
    ) -> tuple[Stored | None, Callable[[Stored], None]]:
        """The state to resume from, if any, and the function that saves a later one."""


class _Default(str):
    """A default that can be told from the same word given by the user."""


DEFAULT_SCHEME = _Default("implicit-euler")
DEFAULT_ACCURACY = 0.01


@dataclass
class Outputs:
    """What a run does besides stepping: the arguments of `solve` that have these names."""

    estimate: str = "full"
    reference: bool = False
    reports: int | None = None
    watch: Callable[[State], Any] | None = None
    checkpoint: Storage | None = None
    progress: Progress | None = None

    def __post_init__(self) -> None:
        one_of("estimate", self.estimate, ("full", "residual"))
        if self.checkpoint is not None and not hasattr(self.checkpoint, "every"):
            raise InputError(
                f"checkpoint must be a Checkpoint object or None, not {self.checkpoint!r:.60}"
            )


@one_thread()
def solve(
    problem: Problem,
    basis: Basis | None = None,
    *,
    step: float | None = None,
    end: float | None = None,
    accuracy: float | None = None,
    time_tolerance: float | None = None,
    scheme: str | Scheme = DEFAULT_SCHEME,
    deim: Deim | None = None,
    online: Online | None = None,
    estimate: str = "full",
    reference: bool = False,
    reports: int | None = None,
    watch: Callable[[State], Any] | None = None,
    checkpoint: Storage | None = None,
    progress: Progress | None = None,
    petsc_options: Options | None = None,
    petsc_options_prefix: str = "msfem_",
) -> Solution:
    """Solve a problem in a multiscale space, or on the fine grid. All ranks must call it.

    Args:
        problem: What to solve.
        basis: The multiscale space. Without it, the fine problem is solved, unless `accuracy`
            finds that a basis pays.
        step: The time step. It is shortened, with a warning, if `end` is no multiple of it.
        end: The final time. Without `step` and `end`, the problem is steady. Alone, it asks for
            an `accuracy` of 1 %.
        accuracy: The relative error to stay under at the end, in energy and in L². Whatever else
            is not given is then chosen, and the solution's `route` says how.
        time_tolerance: In place of `step`: take error-controlled steps, to this tolerance.
        scheme: For equal steps: `"implicit-euler"`, `"etd"`, `"sbdf2"` (second order), or a
            `Scheme`.
        deim: How to sample the source. With `online` it is assembled in full.
        online: How to enrich the space.
        estimate: `"residual"` leaves out the costly part of the `"full"` estimate. The solution's
            `unchecked` then says what that would have seen.
        reference: Also solve the fine problem, and report true errors.
        reports: The rows of the history, evenly spaced. Each costs about two fine steps.
            There are 5 by default, and 20 with `online` or `reference`.
        watch: Called on every rank with the initial `State` and with that of each step. It
            must not change the problem's data. What it raises on one rank is raised on all.
            With `accuracy` it sees only the final run, which is made once more for it.
        checkpoint: A `Checkpoint`, to save the run as it goes or to resume it. On SIGTERM it
            is written, and the program exits.
        progress: Called with the name of a stage, the work done and the work in all.
        petsc_options: For the linear solver of the fine or the coarse problem.
        petsc_options_prefix: That solver's prefix in PETSc's options database.

    Raises:
        InputError: If the options do not fit the problem.
        SolverError: If the step is too large, Newton's method fails or the solution blows up.
    """
    problem = problem.current()
    if end is not None and step is None and time_tolerance is None and accuracy is None:
        accuracy = DEFAULT_ACCURACY
    outputs = Outputs(estimate, reference, reports, watch, checkpoint, progress)
    clock, reduction = Stopwatch(), Reduction(basis, deim, online)
    given = None if scheme is DEFAULT_SCHEME else scheme
    steps = Steps(step, end, given, time_tolerance, petsc_options, petsc_options_prefix)
    if accuracy is None:
        with clock("setup"):
            setting = steps.setting(problem)
        return conclude(run(setting, reduction, clock, outputs), setting, reduction)

    search = Search(problem, accuracy, steps, reduction, clock, progress, checkpoint is not None)
    if watch is None or search.once or (end is None and basis is None):
        return solve_to_accuracy(search, outputs)
    found = solve_to_accuracy(search, replace(outputs, watch=None))
    with clock("setup"):
        setting = search.steps.setting(problem)
    rows = _reports(outputs, search.reduction)
    run(setting, search.reduction, clock, Outputs("residual", False, rows, watch, None, progress))
    return found


def solve_to_accuracy(search: Search, outputs: Outputs) -> Solution:
    """`solve` with an accuracy. Each run that the search begins has these outputs."""
    if outputs.estimate != "full":
        raise InputError('an accuracy can be promised only with estimate = "full"')
    solution, setting = search.solve(partial(run, clock=search.clock, outputs=outputs))
    return conclude(solution, setting, search.reduction)


def run(
    setting: Setting,
    reduction: Reduction,
    clock: Stopwatch,
    outputs: Outputs,
    more: Sequence[Callable[[Discretization], Observer]] = (),
) -> Solution:
    """One run, whose input is checked. Its seconds are added to `clock`, even if it fails."""
    if reduction.basis and setting.duration:  # two fine solvers would fill the memory
        reduction.basis.drop_solver(unless=step_shift(setting.duration))
    with clock("stepping"):
        system = reduction.system(setting)
        # Sampled and enriched systems are reference cycles. They are lighter than a problem.
        adopt(system, setting.problem.mesh, share=0.1)
    system.clock.add(clock.seconds)
    clock.seconds = system.clock.seconds

    full, checkpoint = outputs.estimate == "full", outputs.checkpoint
    observers = reporting(system, full, outputs.reference, _reports(outputs, reduction))
    observers += [make(system) for make in more]
    if outputs.watch:
        observers.append(Watcher(system, outputs.watch))
    stored = None
    termination = Termination(setting.problem.comm, bool(checkpoint and checkpoint.every))
    if checkpoint:
        stored, write = checkpoint.open(setting, reduction)
        if checkpoint.every:
            others = list(observers)
            observers.append(Checkpoints(system, others, checkpoint.every, write, termination))
    if outputs.progress:
        observers.append(ProgressReport(system, outputs.progress))

    try:
        with termination:
            return observed_run(system, observers, stored)
    except SolverError as error:
        if reduction.deim and not reduction.deim.guard:
            raise SolverError(f"{error}. The likelier cause is DEIM: turn its guard on") from None
        raise


def _reports(outputs: Outputs, reduction: Reduction) -> int:
    if outputs.reports is None:
        return 20 if reduction.online or outputs.reference else 5
    return outputs.reports


def reporting(system: Discretization, full: bool, reference: bool, reports: int) -> list[Observer]:
    """The observers that every run has, in the order in which they see a step."""
    observers = [History(system, integer("reports", reports)), Soundness(system)]
    observers += [Recorder(system), Bounds(system)]
    fine = Reference(system) if reference else None
    return [*observers, *filter(None, [fine]), Estimation(system, full, fine)]


def conclude(solution: Solution, setting: Setting, reduction: Reduction) -> Solution:
    """Add the warnings that depend on the options, and issue all of them on rank 0."""
    if reduction.deim and solution.deim is None:
        solution.deim = DeimReport(steps_aside=solution.steps)
    verdict = doubts(solution, reduction, setting.steps.adaptive)
    solution.warnings = setting.doubts() + solution.warnings + verdict
    if setting.problem.comm.rank == 0:
        for text in solution.warnings:
            warnings.warn(text, AccuracyWarning, skip_file_prefixes=LIBRARY)
    return solution
