"""Bases, DEIM modes and checkpoints in files. `docs/formats.md` describes them."""

from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem

from ..checks import integer
from ..deim.pod import Pod
from ..errors import InputError
from ..numbering import owned_ids
from ..offline.basis import Basis
from ..offline.grid import CoarseGrid
from ..offline.territory import Territory
from ..parallel import Array, on_root, one_thread, scrambled
from ..problem import Problem
from ..stepping.schemes import SCHEMES, STEADY, Scheme
from . import fingerprint
from .store import Stored, read_store, write_store

if TYPE_CHECKING:
    from ..solving import Plan

# Listed by name, so that an option that is added later leaves old fingerprints valid.
_BASIS_OPTIONS = "method boundary modes threshold accuracy oversampling snapshots seed"
_DEIM_OPTIONS = "tolerance points regions guard start max_modes"
_ONLINE_OPTIONS = "method tolerance levels uniform share operator max_functions"


def save_basis(path: str | Path, basis: Basis) -> None:
    """Write a basis, atomically. Any number of ranks can read it."""
    problem = basis.problem
    contents = Stored(
        {"coarse": basis.coarse, "options": basis.options, "warnings": basis.warnings},
        {"counts": basis.counts, "eigenvalues": basis.eigenvalues},
        {f"layer{k}": layer for k, layer in enumerate(basis.layers())},
    )
    write_store(path, problem.V, "basis", fingerprint.of_medium(problem), contents)


@one_thread()
def load_basis(path: str | Path, problem: Problem) -> Basis:
    """Read a basis. Its `options` say how it was built.

    Raises:
        InputError: If the file is damaged, or is for another mesh, κ or set of Dirichlet nodes.
    """
    stored = read_store(path, problem.V, "basis", fingerprint.of_medium(problem))
    options, counts = stored.meta["options"], stored.shared["counts"]
    grid = CoarseGrid(problem.mesh, stored.meta["coarse"])
    territory = Territory(problem, grid, options["oversampling"])
    layers = np.empty((counts.max(), grid.colours, len(territory.x)))
    for k, place in enumerate(np.ndindex(layers.shape[:2])):
        layers[place] = territory.link.pull(stored.nodal.pop(f"layer{k}"))
    basis = Basis(territory, layers, counts, stored.shared["eigenvalues"], options)
    basis.warnings = stored.meta["warnings"]
    return basis


def save_pod(path: str | Path, pod: Pod) -> None:
    """Write trained DEIM modes, atomically. Any number of ranks can read them."""
    nodal = {"weighted_modes": pod.weighted_modes().T}
    meta = {
        name: getattr(pod, name) for name in ("tolerance", "max_modes", "snapshots", "discarded")
    }
    write_store(path, pod.V, "pod", fingerprint.of_mesh(pod.V), Stored(meta, nodal=nodal))


def load_pod(path: str | Path, V: fem.FunctionSpace) -> Pod:
    """Read trained DEIM modes. They fit any problem on the same mesh, and can be trained further.

    Raises:
        InputError: If the file is damaged, or is for another mesh.
    """
    stored = read_store(path, V, "pod", fingerprint.of_mesh(V))
    meta, weighted = stored.meta, np.ascontiguousarray(stored.nodal["weighted_modes"].T)
    pod = Pod(V, meta["tolerance"], meta["max_modes"])
    pod.restore(weighted, meta["snapshots"], meta["discarded"])
    return pod


@dataclass(frozen=True)
class Checkpoint:
    """A file in which `solve` keeps its state. It is replaced atomically.

    Attributes:
        path: The file.
        every: Save after this many steps, and at the end. None only resumes, and saves nothing.
        resume: Go on from the file if it exists, on any number of ranks. `end` may be later than
            it was; all else must be the same. Without this, an existing file is an error.
        label: Anything else that must be the same. The source and the boundary data are compared
            by their values at sample states and times, so their text is a good label.
    """

    path: str | Path
    every: int | None = None
    _: KW_ONLY
    resume: bool = False
    label: str = ""

    def __post_init__(self) -> None:
        if self.every is not None:
            integer("the steps between checkpoints", self.every)
        elif not self.resume:
            raise InputError("a Checkpoint without `every` would save nothing")

    def keeper(self, plan: "Plan") -> "RunKeeper":
        return RunKeeper(self, plan)


class RunKeeper:
    """Saves a run's state, and refuses that of another run."""

    def __init__(self, checkpoint: Checkpoint, plan: "Plan", afresh: bool = False) -> None:
        self.every, self._checkpoint, self._plan = checkpoint.every, checkpoint, plan
        self._afresh = afresh
        self._fingerprint = _of_run(plan) | {"equation": fingerprint.of_options(checkpoint.label)}
        self._timed: list[str] = []

    def load(self) -> dict[str, Any] | None:
        path, problem = Path(self._checkpoint.path), self._plan.problem
        if self._afresh or not on_root(problem.comm, path.exists):
            return None
        if not self._checkpoint.resume:
            raise InputError(f"{path} holds an earlier run: resume it, or remove it")
        stored = read_store(path, problem.V, "checkpoint", self._fingerprint)
        if stored.meta["step"] >= len(self._plan.setting.times):
            raise InputError(f"{path} is at t = {stored.meta['time']:g}, which is after the end")
        step, history = stored.meta["step"], stored.meta["history"]
        if step == len(self._plan.setting.times) - 1 and [r["step"] for r in history[-1:]] != [
            step
        ]:
            raise InputError(
                f"{path} is at the end of this run, but has no report of it: go further"
            )
        data = self._up_to(step), self._near(stored.nodal["u0"], stored.meta["time"])
        if (stored.meta["timed"], stored.meta["source"]) != data:
            raise InputError(f"{path} was made with another source or other boundary data")
        return vars(stored)

    def save(self, state: dict[str, Any]) -> None:
        V, meta = self._plan.problem.V, state["meta"]
        meta["timed"] = self._up_to(meta["step"])
        meta["source"] = self._near(state["nodal"]["u0"], meta["time"])
        write_store(self._checkpoint.path, V, "checkpoint", self._fingerprint, Stored(**state))

    def _near(self, u: Array, time: float) -> str:
        """A digest of the source at the values that the run has reached."""
        return _of_source(self._plan, u * (1 + _probe(self._plan.problem) / 20), time)

    def _up_to(self, step: int) -> list[str]:
        """Digests of data that changes with time, at ever wider steps up to this one."""
        problem, times = self._plan.problem, self._plan.setting.times
        if problem.source.depends_on_time or problem.boundary.timed:
            steps = np.unique((1.3 ** np.arange(80)).astype(np.int64))
            for k in steps[steps <= step][len(self._timed) :]:
                self._timed.append(fingerprint.of_options(_of_data(self._plan, float(times[k]))))
        return self._timed


def _of_run(plan: "Plan") -> dict[str, str]:
    problem, step = plan.problem, float(plan.setting.times[1])
    ids = owned_ids(problem.V)
    described = {
        "step": f"{step:.9e}",
        "scheme": _name(plan.scheme),
        "basis": plan.basis and [plan.basis.coarse, _named(plan.basis.options, _BASIS_OPTIONS)],
        "deim": plan.deim and _named(vars(plan.deim), _DEIM_OPTIONS),
        "online": plan.online and _named(vars(plan.online), _ONLINE_OPTIONS),
    }
    return (
        fingerprint.of_medium(problem)
        | {name: fingerprint.of_options(value) for name, value in described.items()}
        | {"initial state": fingerprint.of_data(problem.comm, ids, problem.initial_values())}
        | _of_data(plan, 0.0)
    )


def _of_data(plan: "Plan", time: float) -> dict[str, str]:
    """The source and the data are known by their values, which outlast a change in our forms."""
    problem = plan.problem
    comm, boundary, ids = problem.comm, problem.boundary, owned_ids(problem.V)
    return {
        "source": _of_source(plan, _probe(problem), time),
        "boundary values": fingerprint.of_data(comm, ids[boundary.fixed], boundary.values(time)),
        "fluxes": fingerprint.of_data(comm, ids[boundary.loaded], boundary.load(time)),
    }


def _of_source(plan: "Plan", u: Array, time: float) -> str:
    values = plan.setting.reaction.rates(u, time)[0]
    return fingerprint.of_values(plan.problem.comm, fingerprint.cell_keys(plan.problem.V), values)


def _probe(problem: Problem) -> Array:
    """A number between -2 and 2 for each owned node."""
    return (scrambled(owned_ids(problem.V)) % np.uint64(1000)) / 251 - 2


def _name(scheme: Scheme) -> str:
    ours = [name for name, known in (SCHEMES | {"steady": STEADY}).items() if known is scheme]
    return " ".join(ours or map(_plain, (scheme.advance, scheme.integrand)))


def _named(options: dict[str, Any], names: str) -> list[Any]:
    return [_plain(options[name]) for name in names.split()]


def _plain(value: Any) -> Any:
    """An option as JSON holds it. A user's function is known by its name."""
    return getattr(value, "__name__", "function") if callable(value) else np.asarray(value).tolist()
