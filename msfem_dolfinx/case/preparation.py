"""A case's offline work: its basis and its DEIM modes, made or read from their files."""

import math
from dataclasses import replace
from decimal import Decimal
from typing import Any

from ..deim.options import Deim
from ..deim.pod import Pod
from ..driver.build import basis_options, build_basis
from ..driver.improve import improve_basis
from ..driver.reduction import Reduction
from ..driver.route import Steps
from ..driver.solution import State
from ..driver.solve import DEFAULT_ACCURACY, solve
from ..io.storage.offline_data import load_basis, load_pod, save_basis, save_pod
from ..offline.basis import Basis
from ..offline.construction import Progress
from ..offline.grid import CoarseGrid
from ..online.options import Online
from ..stepping.fields import FieldSystem
from ..stepping.setting import Setting
from ..support.arguments import output_times
from ..support.console import Console
from ..support.errors import InputError, Note
from ..support.limits import MAX_REPORTS
from ..support.parallel import largest, on_root
from . import schema as tables
from .case import Case


def validate(case: Case, resuming: bool = False) -> None:
    """Raise what the library would raise only after long work."""
    keys = case.keys
    if not resuming:  # a checkpoint goes on only with the `[boundary]` that it was made with
        case.require_all_sides()
    if keys.time and not (keys.time.step or keys.time.tolerance or keys.solve.accuracy):
        keys.solve.accuracy = DEFAULT_ACCURACY
    if keys.time and keys.time.tolerance and keys.time.model_fields_set & {"step", "scheme"}:
        raise InputError("time.tolerance stands in place of time.step and time.scheme")
    if keys.solve.accuracy and keys.solve.estimate != "full":
        raise InputError('solve.accuracy can be promised only with solve.estimate = "full"')
    case_times(case)
    if case.problem.laws:
        stored = keys.deim and (keys.deim.train or keys.deim.file)
        needs: dict[str, Any] = {"deim.train or deim.file": stored, "output.flux": keys.output.flux}
        needs |= {"basis.file": keys.fields and keys.basis and keys.basis.file}
        if wanted := [name for name, given in needs.items() if given]:
            raise InputError(f"{wanted[0]} does not go with laws or several fields")
    if case.problem.cellwise:
        local = keys.basis and keys.basis.snapshots != "global"
        needs = {
            "[online]": keys.online and not case.problem.laws,
            "output.flux": keys.output.flux,
            "a local basis": local,
        }
        if wanted := [name for name, given in needs.items() if given]:
            cure = ', or snapshots = "global"' * (wanted == ["a local basis"])
            raise InputError(f'{wanted[0]} needs domain.elements = "nodal"{cure}')
    if keys.basis:
        basis_options(**keys.basis.given("file", "improve"))
        if keys.basis.improve and keys.basis.snapshots != "global":
            raise InputError('basis.improve needs snapshots = "global"')
        if keys.basis.coarse:
            CoarseGrid(case.mesh, keys.basis.coarse)
    if keys.online:
        Online(**keys.online.given())
    if keys.deim and keys.deim.regions:
        CoarseGrid(case.mesh, keys.deim.regions, "deim.regions")
    for training in keys.deim.train if keys.deim else ():
        if not keys.time:
            raise InputError("deim.train needs [time]")
        unknown = set(training.parameters) - set(keys.equation.parameters)
        if unknown and not (training.source or training.initial):
            raise InputError(f"deim.train: the equation has no parameter {min(unknown)!r}")
        if training.start > (training.end or keys.time.end):
            raise InputError(f"deim.train: start = {training.start:g} is after the end")
    if keys.deim and (keys.deim.train or keys.deim.file) and keys.solve.accuracy and not keys.basis:
        raise InputError("deim.train and deim.file need [basis], also with solve.accuracy")
    if keys.deim and not (
        keys.online or keys.deim.guard or keys.deim.train or _exists(case, keys.deim.file)
    ):
        raise InputError("deim.guard = false needs trained modes: give deim.train or deim.file")
    if keys.online and keys.deim and (keys.deim.file or keys.deim.train):
        case.warnings.append(
            Note("[online] assembles in full, so deim.file and deim.train are not used")
        )


def case_steps(case: Case) -> Steps:
    """The keys of `[time]` that the case gives."""
    time = case.keys.time
    timing = time.model_dump(exclude={"unit", "start"}, exclude_unset=True) if time else {}
    return Steps(**timing, petsc_options=case.keys.petsc or None)


def case_times(case: Case) -> list[float]:
    """Those of `[output] times` and `every`."""
    output, end = case.keys.output, case.keys.time.end if case.keys.time else 0.0
    if not output.every:
        return output_times(output.times, end)
    if (count := end / output.every) > MAX_REPORTS:
        raise InputError(f"output.every gives {count:.3g} rows, and the limit is {MAX_REPORTS:,}")
    # In decimal, so that three times 0.1 is 0.3.
    multiples = [float(k * Decimal(repr(output.every))) for k in range(int(count + 1e-9) + 1)]
    return output_times([*output.times, *multiples], end)


def first_steps(case: Case) -> Steps:
    """The same, with a first choice for those that `[solve] accuracy` is left to choose."""
    steps, accuracy = case_steps(case), case.keys.solve.accuracy
    return steps.completed(case.problem, accuracy) if accuracy else steps


def case_setting(case: Case) -> Setting:
    """Refuse a run that could not take its first step, before any long work."""
    problem = case.problem
    setting = first_steps(case).setting(problem, start=False)
    if problem.laws:
        FieldSystem(setting).first_step()
        return setting
    problem.boundary.load(0.0)
    source = setting.reaction.assemble(problem.initial_values(), setting.steps.times[1])
    if largest(problem.comm, source) == math.inf:
        raise InputError("equation.source is not finite everywhere, at the initial state")
    _ = setting.start
    return setting


def stored_basis(case: Case) -> Basis | None:
    table = case.keys.basis
    if table is None or table.file is None or not _exists(case, table.file):
        return None
    basis, asked = (
        load_basis(case.path(table.file), case.problem),
        basis_options(**table.given("file", "improve")),
    )
    asked["improve"], built = table.improve, {"improve": None} | basis.options
    if changed := [key for key, value in built.items() if asked[key] != value]:
        was = ", ".join(f"{key} = {built[key]}" for key in changed)
        raise InputError(
            f"{case.path(table.file)} was built with {was}: name another file, or remove this one"
        )
    return basis


def case_basis(case: Case, console: Console, progress: Progress) -> Basis | None:
    """The basis that `[basis]` describes, from its file if that exists."""
    table = case.keys.basis
    if table is None:
        return None
    if basis := stored_basis(case):
        console.say(f"read the basis from {table.file}")
        return basis
    end = case.keys.time.end if case.keys.time else None
    basis = build_basis(case.problem, **table.given("file", "improve"), end=end, progress=progress)
    if table.improve:
        steps, deim = first_steps(case), Deim(case.keys.deim.tolerance) if case.keys.deim else None
        basis = improve_basis(basis, table.improve, **steps.timing(), deim=deim, progress=progress)
    if table.file:
        save_basis(case.path(table.file), basis)
        console.say(f"wrote the basis to {table.file}")
    return basis


def case_reduction(
    case: Case, basis: Basis | None, console: Console, progress: Progress
) -> Reduction:
    """Add DEIM and enrichment to the case's basis, after any training runs."""
    keys = case.keys
    deim = Deim(keys.deim.tolerance) if keys.deim else None
    if keys.deim and (basis or keys.solve.accuracy) and not keys.online:
        # Without a basis, these options wait for one that the accuracy may choose.
        pod, record = _modes(case, keys.deim, basis, console, progress) if basis else (None, None)
        deim = Deim(**keys.deim.given("train", "file", "pod_tolerance"), pod=pod, record=record)
    return Reduction(basis, deim, Online(**keys.online.given()) if keys.online else None)


def store_modes(case: Case, reduction: Reduction, console: Console) -> None:
    """Keep what DEIM has learned in a run, if the case names a file for it."""
    _save_modes(case, reduction.deim.record if reduction.deim else None, console)


def _save_modes(case: Case, pod: Pod | None, console: Console) -> None:
    table = case.keys.deim
    if pod and pod.snapshots and table and table.file:
        save_pod(case.path(table.file), pod)
        console.say(f"wrote the DEIM modes to {table.file}")


def _modes(
    case: Case, table: tables.Deim, basis: Basis, console: Console, progress: Progress
) -> tuple[Pod | None, Pod | None]:
    """The modes to start from, and where to record those that the run learns."""
    if table.file and _exists(case, table.file):
        console.say(f"read the DEIM modes from {table.file}")
        return load_pod(case.path(table.file), case.V), None
    pod = Pod(case.V, table.pod_tolerance, table.max_modes)
    if not table.train:
        return None, pod if table.file else None
    for training in table.train:
        _train(case, training, basis, pod, progress)
    _save_modes(case, pod, console)
    return pod, None


def _train(
    case: Case, training: tables.Training, basis: Basis, pod: Pod, progress: Progress
) -> None:
    keys = case.keys
    assert keys.time and keys.basis
    changes = training.given("kappa", "start", "end")
    changes["parameters"] = keys.equation.parameters | training.parameters
    problem = case.variant(keys.equation.model_copy(update=changes), training.kappa)
    if training.kappa or case.operator_parameters() & set(training.parameters):
        options = keys.basis.given("file", "improve")
        end = keys.time.end if keys.basis.snapshots == "global" else None
        basis = build_basis(problem, **options, end=end, progress=progress)

    def watch(state: State) -> None:
        if state.time >= training.start * (1 - 1e-9):
            pod.add(state.source)

    def renamed(_: str, done: int, count: int) -> None:
        progress("training", done, count)

    timing = replace(first_steps(case), end=training.end or keys.time.end).timing()
    solve(problem, basis, **timing, estimate="residual", reports=1, watch=watch, progress=renamed)


def _exists(case: Case, name: str | None) -> bool:
    return name is not None and on_root(case.comm, case.path(name).exists)
