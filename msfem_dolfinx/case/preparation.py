"""A case's offline work: its basis and its DEIM modes, made or read from their files."""

import math
from typing import Any

from ..deim.options import Deim
from ..deim.pod import Pod
from ..driver.build import basis_options, build_basis
from ..driver.reduction import Reduction
from ..driver.solution import State
from ..driver.solve import solve
from ..io.storage.offline_data import load_basis, load_pod, save_basis, save_pod
from ..offline.basis import Basis
from ..offline.grid import CoarseGrid
from ..online.options import Online
from ..stepping.setting import Setting, checked_setting
from ..support.console import Console
from ..support.errors import InputError
from ..support.parallel import largest, on_root
from . import schema as tables
from .case import Case


def validate(case: Case) -> None:
    """Raise what the library would raise only after long work."""
    keys = case.keys
    if keys.basis:
        basis_options(**keys.basis.given("file"))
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
    if keys.deim and not (
        keys.online or keys.deim.guard or keys.deim.train or _exists(case, keys.deim.file)
    ):
        raise InputError("deim.guard = false needs trained modes: give deim.train or deim.file")
    if keys.online and keys.deim and (keys.deim.file or keys.deim.train):
        case.warnings.append("[online] assembles in full, so deim.file and deim.train are not used")


def case_setting(case: Case) -> Setting:
    """Refuse a run that could not take its first step, before any long work."""
    keys, problem = case.keys, case.problem
    timing = keys.time.given() if keys.time else {}
    setting = checked_setting(problem, **timing, petsc_options=keys.petsc or None)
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
        basis_options(**table.given("file")),
    )
    if changed := [key for key, value in basis.options.items() if asked[key] != value]:
        was = ", ".join(f"{key} = {basis.options[key]}" for key in changed)
        raise InputError(
            f"{case.path(table.file)} was built with {was}: name another file, or remove this one"
        )
    return basis


def _basis(case: Case, console: Console) -> Basis | None:
    table = case.keys.basis
    if table is None:
        return None
    if basis := stored_basis(case):
        console.say(f"read the basis from {table.file}")
        return basis
    end = case.keys.time.end if case.keys.time else None
    basis = build_basis(case.problem, **table.given("file"), end=end, progress=console.progress)
    if table.file:
        save_basis(case.path(table.file), basis)
        console.say(f"wrote the basis to {table.file}")
    return basis


def case_reduction(case: Case, console: Console) -> Reduction:
    """Do the offline work: the basis, and any training runs."""
    keys, basis = case.keys, _basis(case, console)
    case.warnings += basis.warnings if basis else []
    deim = Deim(keys.deim.tolerance) if keys.deim else None
    if keys.deim and basis and not keys.online:
        pod, record = _modes(case, keys.deim, basis, console)
        deim = Deim(**keys.deim.given("train", "file", "pod_tolerance"), pod=pod, record=record)
    return Reduction(basis, deim, Online(**keys.online.given()) if keys.online else None)


def store_modes(case: Case, pod: Pod | None, console: Console) -> None:
    table = case.keys.deim
    if pod and pod.snapshots and table and table.file:
        save_pod(case.path(table.file), pod)
        console.say(f"wrote the DEIM modes to {table.file}")


def _modes(
    case: Case, table: tables.Deim, basis: Basis, console: Console
) -> tuple[Pod | None, Pod | None]:
    """The modes to start from, and where to record those that the run learns."""
    if table.file and _exists(case, table.file):
        console.say(f"read the DEIM modes from {table.file}")
        return load_pod(case.path(table.file), case.V), None
    pod = Pod(case.V, table.pod_tolerance, table.max_modes)
    if not table.train:
        return None, pod if table.file else None
    for training in table.train:
        _train(case, training, basis, pod, console)
    store_modes(case, pod, console)
    return pod, None


def _train(case: Case, training: tables.Training, basis: Basis, pod: Pod, console: Console) -> None:
    keys = case.keys
    assert keys.time and keys.basis
    changes = training.given("kappa", "start", "end")
    changes["parameters"] = keys.equation.parameters | training.parameters
    problem = case.variant(keys.equation.model_copy(update=changes), training.kappa)
    if training.kappa or case.kappa_parameters() & set(training.parameters):
        basis = build_basis(problem, **keys.basis.given("file"), progress=console.progress)

    def watch(state: State) -> None:
        if state.time >= training.start * (1 - 1e-9):
            pod.add(state.source)

    def progress(_: str, done: int, count: int) -> None:
        console.progress("training", done, count)

    options: dict[str, Any] = keys.time.given() | {"end": training.end or keys.time.end}
    solve(problem, basis, **options, reports=1, watch=watch, progress=progress)


def _exists(case: Case, name: str | None) -> bool:
    return name is not None and on_root(case.comm, case.path(name).exists)
