"""`solve`: check, choose the space, step, observe, conclude."""

import contextlib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

from ..deim.options import Deim, DeimReport
from ..estimate.residual import Estimator
from ..linalg.distributed import Options
from ..offline.basis import Basis
from ..offline.construction import Progress
from ..online.options import Online
from ..problem.problem import Problem
from ..stepping.schemes import Scheme
from ..stepping.setting import Setting, checked_setting
from ..stepping.space import Space, Stored
from ..support.arguments import integer
from ..support.errors import AccuracyWarning, InputError, SolverError
from ..support.parallel import one_thread
from ..support.stopwatch import Stopwatch
from .observers import (
    Checkpoints,
    History,
    Observer,
    ProgressReport,
    Reference,
    ResidualEstimate,
    Soundness,
    Watcher,
    observed_run,
)
from .reduction import Reduction
from .solution import Solution, State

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
    checkpoint: Storage | None = None,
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
    if checkpoint is not None and not hasattr(checkpoint, "every"):
        raise InputError(f"checkpoint must be a Checkpoint object or None, not {checkpoint!r:.60}")
    clock, reduction = Stopwatch(), Reduction(basis, deim, online)
    with clock("setup"):
        setting = checked_setting(problem, step, end, scheme, petsc_options, petsc_options_prefix)
        _ = setting.start
    return run(setting, reduction, clock, reference, reports, watch, checkpoint, progress)


def run(
    setting: Setting,
    reduction: Reduction,
    clock: Stopwatch,
    reference: bool,
    reports: int | None,
    watch: Callable[[State], Any] | None,
    checkpoint: Storage | None,
    progress: Progress | None,
) -> Solution:
    """`solve`, once its input is checked. `clock` holds the time spent so far."""
    if reports is None:
        reports = 20 if reduction.online or reference else 5
    with clock("stepping"):
        space = reduction.space(setting)
    space.clock.add(clock.seconds)

    observers = reporting(space, reduction.estimator(setting), reference, reports)
    if watch:
        observers.append(Watcher(space, watch))
    stored = None
    if checkpoint:
        stored, write = checkpoint.open(setting, reduction)
        if checkpoint.every:
            observers.append(Checkpoints(space, list(observers), checkpoint.every, write))
    if progress:
        observers.append(ProgressReport(space, progress))

    try:
        solution = observed_run(space, observers, stored)
    except SolverError as error:
        if reduction.deim and not reduction.deim.guard:
            raise SolverError(f"{error}. The likelier cause is DEIM: turn its guard on") from None
        raise
    return conclude(solution, setting, reduction)


def reporting(
    space: Space, estimator: Estimator | None, reference: bool, reports: int
) -> list[Observer]:
    """The observers that every run has, in the order in which they see a step."""
    observers = [History(space, integer("reports", reports)), Soundness(space)]
    if estimator:
        observers.append(ResidualEstimate(space, estimator))
    if reference:
        observers.append(Reference(space))
    return observers


def conclude(solution: Solution, setting: Setting, reduction: Reduction) -> Solution:
    """Add the warnings that depend on the options, and issue all of them on rank 0."""
    if reduction.deim and solution.deim is None:
        solution.deim = DeimReport(steps_aside=solution.steps)
    solution.warnings = setting.notes + solution.warnings + reduction.doubts(solution)
    if setting.problem.comm.rank == 0:
        for text in solution.warnings:
            warnings.warn(text, AccuracyWarning, skip_file_prefixes=LIBRARY)
    return solution
