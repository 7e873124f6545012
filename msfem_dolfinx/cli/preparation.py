"""A case's offline work: its basis and its DEIM modes, made or read from their files."""

from typing import Any

from ..building import basis_options, build_basis
from ..deim.options import Deim
from ..deim.pod import Pod
from ..errors import InputError
from ..io.stored import load_basis, load_pod, save_basis, save_pod
from ..offline.basis import Basis
from ..offline.grid import CoarseGrid
from ..online.options import Online
from ..parallel import on_root
from ..results import State
from ..solving import solve
from ..stepping.loop import time_grid
from . import case as tables
from .console import Console
from .model import Model


def validate(model: Model) -> None:
    """Raise what the library would raise only after long work."""
    case = model.case
    if case.time:
        time_grid(case.time.step, case.time.end)
    if case.basis:
        basis_options(**case.basis.given("file"))
        if case.basis.coarse:
            CoarseGrid(model.mesh, case.basis.coarse)
    if case.online:
        Online(**case.online.given())
    if case.deim and case.deim.regions:
        CoarseGrid(model.mesh, case.deim.regions, "deim.regions")
    for training in case.deim.train if case.deim else ():
        if not case.time:
            raise InputError("deim.train needs [time]")
        unknown = set(training.parameters) - set(case.equation.parameters)
        if unknown and not (training.source or training.initial):
            raise InputError(f"deim.train: the equation has no parameter {min(unknown)!r}")
        if training.start > (training.end or case.time.end):
            raise InputError(f"deim.train: start = {training.start:g} is after the end")
    if case.deim and not (
        case.online or case.deim.guard or case.deim.train or _exists(model, case.deim.file)
    ):
        raise InputError("deim.guard = false needs trained modes: give deim.train or deim.file")


def stored_basis(model: Model) -> Basis | None:
    table = model.case.basis
    if table is None or table.file is None or not _exists(model, table.file):
        return None
    basis, asked = (
        load_basis(model.path(table.file), model.problem),
        basis_options(**table.given("file")),
    )
    if changed := [key for key, value in basis.options.items() if asked[key] != value]:
        was = ", ".join(f"{key} = {basis.options[key]}" for key in changed)
        raise InputError(
            f"{model.path(table.file)} was built with {was}: name another file, or remove this one"
        )
    return basis


def make_basis(model: Model, console: Console) -> Basis | None:
    table = model.case.basis
    if table is None:
        return None
    if basis := stored_basis(model):
        console.say(f"read the basis from {table.file}")
        return basis
    end = model.case.time.end if model.case.time else None
    basis = build_basis(model.problem, **table.given("file"), end=end, progress=console.progress)
    if table.file:
        save_basis(model.path(table.file), basis)
        console.say(f"wrote the basis to {table.file}")
    return basis


def solve_options(model: Model, basis: Basis | None, console: Console) -> dict[str, Any]:
    """The arguments that `solve` and `sweep` share. Training runs are made here."""
    case = model.case
    options = case.time.given() if case.time else {}
    options["petsc_options"] = case.petsc or None
    options["online"] = case.online and Online(**case.online.given())
    if case.deim and basis and not case.online:
        pod, record = _modes(model, case.deim, basis, console)
        given = case.deim.given("train", "file", "pod_tolerance")
        options["deim"] = Deim(**given, pod=pod, record=record)
    elif case.deim:
        options["deim"] = Deim(case.deim.tolerance)
    return options


def store_modes(model: Model, pod: Pod | None, console: Console) -> None:
    table = model.case.deim
    if pod and pod.snapshots and table and table.file:
        save_pod(model.path(table.file), pod)
        console.say(f"wrote the DEIM modes to {table.file}")


def _modes(
    model: Model, table: tables.Deim, basis: Basis, console: Console
) -> tuple[Pod | None, Pod | None]:
    """The modes to start from, and where to record those that the run learns."""
    if table.file and _exists(model, table.file):
        console.say(f"read the DEIM modes from {table.file}")
        return load_pod(model.path(table.file), model.V), None
    pod = Pod(model.V, table.pod_tolerance, table.max_modes)
    if not table.train:
        return None, pod if table.file else None
    for training in table.train:
        _train(model, training, basis, pod, console)
    store_modes(model, pod, console)
    return pod, None


def _train(
    model: Model, training: tables.Training, basis: Basis, pod: Pod, console: Console
) -> None:
    case = model.case
    assert case.time and case.basis
    changes = training.given("kappa", "start", "end")
    changes["parameters"] = case.equation.parameters | training.parameters
    problem = model.variant(case.equation.model_copy(update=changes), training.kappa)
    if training.kappa or model.kappa_parameters() & set(training.parameters):
        basis = build_basis(problem, **case.basis.given("file"), progress=console.progress)

    def watch(state: State) -> None:
        if state.time >= training.start * (1 - 1e-9):
            pod.add(state.source)

    def progress(_: str, done: int, count: int) -> None:
        console.progress("training", done, count)

    options: dict[str, Any] = case.time.given() | {"end": training.end or case.time.end}
    solve(problem, basis, **options, reports=1, watch=watch, progress=progress)


def _exists(model: Model, name: str | None) -> bool:
    return name is not None and on_root(model.comm, model.path(name).exists)
