"""A case's offline work: its basis and its DEIM modes, made or read from their files."""

from dataclasses import replace

from ..deim.options import Deim
from ..deim.pod import Pod
from ..driver.build import basis_options, build_basis
from ..driver.improve import improve_basis
from ..driver.reduction import Reduction
from ..driver.solution import State
from ..driver.solve import solve
from ..io.storage.offline_data import load_basis, load_pod, save_basis, save_pod
from ..offline.basis import Basis
from ..offline.construction import Progress
from ..online.options import Online
from ..support.console import Console
from ..support.errors import InputError
from . import schema as tables
from .case import Case
from .checks import first_steps


def stored_basis(case: Case) -> Basis | None:
    table = case.keys.basis
    if table is None or table.file is None or not case.has(table.file):
        return None
    basis = load_basis(case.path(table.file), case.problem)
    asked = basis_options(**table.given("file", "improve"))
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
        basis = improve_basis(
            basis, table.improve, **steps.arguments(), deim=deim, progress=progress
        )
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
    if table.file and case.has(table.file):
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

    timing = replace(first_steps(case), end=training.end or keys.time.end).arguments()
    solve(problem, basis, **timing, estimate="residual", reports=1, watch=watch, progress=renamed)
