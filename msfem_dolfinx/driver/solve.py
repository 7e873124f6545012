"""`solve`: check, choose the system, step, observe, conclude."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

from ..deim.options import Deim, DeimReport
from ..linalg.distributed import Options
from ..linalg.ownership import adopt
from ..offline.basis import Basis
from ..offline.construction import Progress
from ..online.options import Online
from ..problem.coupled import Coupled
from ..problem.problem import Problem
from ..stepping.control import ControlledSteps
from ..stepping.discretization import Discretization, Stored
from ..stepping.fields import FieldSystem
from ..stepping.schemes import Scheme
from ..stepping.setting import Setting
from ..support.arguments import integer, one_of, output_times
from ..support.errors import InputError, Note, OtherMass, SolverError, warn_once
from ..support.parallel import one_thread
from ..support.stopwatch import Stopwatch
from ..support.termination import Termination
from .bounds import Bounds, Overshoot
from .estimation import Estimation
from .field_estimation import FieldEstimation
from .mesh_error import check_mesh
from .observers import (
    Checkpoints,
    History,
    Observer,
    ProgressReport,
    Soundness,
    Watcher,
    observed_run,
)
from .recorder import recorders_of
from .reduction import Reduction
from .reference import Reference
from .route import Search
from .solution import Solution, State
from .timing import DEFAULT_SCHEME, Timing
from .verdict import doubts, mesh_doubts


class Storage(Protocol):
    """What a run needs of a `Checkpoint`, which lives with the file formats."""

    @property
    def every(self) -> int | None: ...

    def open(
        self, setting: Setting, reduction: Reduction
    ) -> tuple[Stored | None, Callable[[Stored], None]]:
        """The state to resume from, if any, and the function that saves a later one."""

    def anew(self) -> "Storage | None":
        """For a run that starts over."""


@dataclass
class Outputs:
    """What a run does besides stepping: the arguments of `solve` that have these names.

    Attributes:
        may_lump: Whether it may start over with the lumped mass.
    """

    estimate: str = "full"
    reference: bool = False
    reports: int | None = None
    watch: Callable[[State], Any] | None = None
    checkpoint: Storage | None = None
    progress: Progress | None = None
    times: Sequence[float] = ()
    may_lump: bool = False

    def __post_init__(self) -> None:
        one_of("estimate", self.estimate, ("full", "residual"))
        if self.checkpoint is not None and not hasattr(self.checkpoint, "every"):
            raise InputError(
                f"checkpoint must be a Checkpoint object or None, not {self.checkpoint!r:.60}"
            )


@one_thread()
def solve(
    problem: Problem | Coupled,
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
    times: Sequence[float] = (),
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
        accuracy: The relative error to stay under: at the end in energy and in L², and throughout
            in the record. What is not given is then chosen, and the `route` says how.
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
        times: Times at which the record must have a row, besides those of the steps.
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
    outputs = Outputs(estimate, reference, reports, watch, checkpoint, progress, times)
    clock, reduction = Stopwatch(), Reduction(basis, deim, online)
    steps = Timing.of(step, end, scheme, time_tolerance, petsc_options, petsc_options_prefix)
    accuracy = steps.default_accuracy if accuracy is None else accuracy
    once = checkpoint is not None or (end is None and basis is None)
    if watch is None or accuracy is None or once:
        return solved(problem, steps, reduction, accuracy, outputs, clock).solution
    found = solved(problem, steps, reduction, accuracy, replace(outputs, watch=None), clock)
    rows = _reports(outputs, found.reduction)
    watched = Outputs("residual", False, rows, watch, None, progress, times)
    run(found.setting.renewed(), found.reduction, clock, watched)
    return found.solution


class Outcome(NamedTuple):
    """A solution, and how it was found in the end."""

    solution: Solution
    setting: Setting
    reduction: Reduction


def solved(
    problem: Any,
    steps: Timing,
    reduction: Reduction,
    accuracy: float | None,
    outputs: Outputs,
    clock: Stopwatch,
) -> Outcome:
    """`solve`, with its arguments gathered. The outputs see every run that is begun."""
    if accuracy is not None and outputs.estimate != "full":
        raise InputError('an accuracy can be promised only with estimate = "full"')
    # A basis is tied to its mass, and overshoots with either.
    outputs = replace(outputs, may_lump=problem.may_lump and not reduction.basis)
    notes: list[str] = []
    while True:
        try:
            if accuracy is None:
                with clock("setup"):
                    setting = steps.setting(problem)
                solution = run(setting, reduction, clock, outputs)
            else:
                once = outputs.checkpoint is not None
                search = Search(problem, accuracy, steps, reduction, clock, outputs.progress, once)
                solution, setting = search.solve(partial(run, clock=clock, outputs=outputs))
                reduction = search.reduction
            solution.warnings = notes + solution.warnings
            conclude(solution, setting, reduction, outputs.estimate)
            return Outcome(solution, setting, reduction)
        except Overshoot as overshoot:
            notes = [lumped_note(overshoot)]
            outputs.checkpoint = outputs.checkpoint and outputs.checkpoint.anew()
        except OtherMass:  # the checkpoint is of a run that has started over so
            if not outputs.may_lump:
                raise
            notes = [Note("the lumped mass matrix was taken, as in the checkpoint")]
        problem, outputs.may_lump = problem.renewed(mass="lumped"), False


def lumped_note(overshoot: Overshoot) -> Note:
    return Note(f"the lumped mass matrix was taken, as with the consistent one {overshoot}")


def run(
    setting: Setting,
    reduction: Reduction,
    clock: Stopwatch,
    outputs: Outputs,
    more: Sequence[Callable[[Discretization], Observer]] = (),
) -> Solution:
    """One run, whose input is checked. Its seconds are added to `clock`, even if it fails."""
    if reduction.basis and setting.duration:  # two fine solvers would fill the memory
        reduction.basis.drop_solvers(setting.duration)
    with clock("stepping"):
        system = reduction.system(setting)
        # Sampled and enriched systems are reference cycles. They are lighter than a problem.
        adopt(system, setting.problem.mesh, share=0.1)
    system.clock.add(clock.seconds)
    clock.seconds = system.clock.seconds

    checkpoint = outputs.checkpoint
    observers = reporting(system, replace(outputs, reports=_reports(outputs, reduction)))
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


def reporting(system: Discretization, outputs: Outputs) -> list[Observer]:
    """The observers that every run has, in the order in which they see a step."""
    steps, times = system.setting.steps, output_times(outputs.times, system.setting.duration)
    if isinstance(steps, ControlledSteps):
        steps.land(times)
    recorders = recorders_of(system, times)
    fine = Reference(system, times) if outputs.reference else None
    history, full = History(system, integer("reports", outputs.reports)), outputs.estimate == "full"
    if isinstance(system, FieldSystem):
        return [
            history,
            *recorders,
            *filter(None, [fine]),
            FieldEstimation(system, recorders, full),
        ]
    (recorder,) = recorders
    return [
        history,
        Soundness(system),
        recorder,
        Bounds(system, recorder, outputs.may_lump),
        *filter(None, [fine]),
        Estimation(system, recorder, full, fine),
    ]


def conclude(solution: Solution, setting: Setting, reduction: Reduction, estimate: str) -> Solution:
    """Check the mesh, add the warnings that depend on the options, and issue all on rank 0."""
    check_mesh(solution, setting, estimate == "full")
    solution.gather()
    if reduction.deim and solution.deim is None:
        solution.deim = DeimReport(steps_aside=solution.steps)
    verdict = doubts(solution, reduction, setting.steps.adaptive)
    solution.warnings = setting.doubts() + solution.warnings + verdict + mesh_doubts(solution)
    warn_once(setting.problem.comm, solution.warnings)
    return solution
