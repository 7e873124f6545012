"""Bases, DEIM modes and checkpoints in files. `docs/formats.md` describes them."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem

from ..checks import integer
from ..deim.pod import Pod
from ..errors import InputError
from ..numbering import node_ids
from ..offline.basis import Basis
from ..offline.grid import CoarseGrid
from ..offline.territory import Territory
from ..parallel import on_root, one_thread, scrambled
from ..problem import Problem
from ..stepping.schemes import SCHEMES
from . import fingerprint
from .store import Stored, read_store, write_store

if TYPE_CHECKING:
    from ..solving import Plan

# Listed by name, so that an option that is added later leaves old fingerprints valid.
_BASIS_OPTIONS = "method boundary modes threshold accuracy oversampling snapshots seed"
_DEIM_OPTIONS = "tolerance regions guard start"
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
        every: Save after this many steps, and at the end. None saves nothing.
        resume: Go on from the file if it exists, on any number of ranks. `end` may be later than
            it was; all else must be the same. Without this, an existing file is an error.
    """

    path: str | Path
    every: int | None = None
    resume: bool = False

    def __post_init__(self) -> None:
        if self.every is not None:
            integer("the steps between checkpoints", self.every)

    def keeper(self, plan: "Plan") -> "_Keeper":
        return _Keeper(self, plan)


class _Keeper:
    def __init__(self, checkpoint: Checkpoint, plan: "Plan") -> None:
        self.every, self._checkpoint, self._plan = checkpoint.every, checkpoint, plan
        self._fingerprint = _of_run(plan)

    def load(self) -> dict[str, Any] | None:
        path, problem = Path(self._checkpoint.path), self._plan.problem
        if not on_root(problem.comm, path.exists):
            return None
        if not self._checkpoint.resume:
            raise InputError(f"{path} holds an earlier run: resume it, or remove it")
        stored = read_store(path, problem.V, "checkpoint", self._fingerprint)
        if stored.meta["step"] >= len(self._plan.setting.times):
            raise InputError(f"{path} is at t = {stored.meta['time']:g}, which is after the end")
        return vars(stored)

    def save(self, state: dict[str, Any]) -> None:
        V = self._plan.problem.V
        write_store(self._checkpoint.path, V, "checkpoint", self._fingerprint, Stored(**state))


def _of_run(plan: "Plan") -> dict[str, str]:
    """The source and the data are known by their values, which outlast a change in our forms."""
    problem, step = plan.problem, float(plan.setting.times[1])
    comm, boundary, ids = problem.comm, problem.boundary, node_ids(problem.V)[: problem.owned]
    probe = 0.1 + (scrambled(ids) % np.uint64(1000)) / 1250
    source = np.column_stack([plan.setting.reaction.rates(probe, t)[0] for t in (0.0, step)])
    data = [np.column_stack([read(0.0), read(step)]) for read in (boundary.values, boundary.load)]
    described = {
        "step": f"{step:.9e}",
        "scheme": next((name for name, s in SCHEMES.items() if s is plan.scheme), None),
        "basis": plan.basis and [plan.basis.coarse, _named(plan.basis.options, _BASIS_OPTIONS)],
        "deim": plan.deim and _named(vars(plan.deim), _DEIM_OPTIONS),
        "online": plan.online and _named(vars(plan.online), _ONLINE_OPTIONS),
    }
    return (
        fingerprint.of_medium(problem)
        | {name: fingerprint.of_options(value) for name, value in described.items()}
        | {
            "source": fingerprint.of_values(comm, fingerprint.cell_keys(problem.V), source),
            "initial state": fingerprint.of_values(comm, ids, problem.initial_values()),
            "boundary values": fingerprint.of_values(comm, ids[boundary.fixed], data[0]),
            "fluxes": fingerprint.of_values(comm, ids[boundary.loaded], data[1]),
        }
    )


def _named(options: dict[str, Any], names: str) -> list[Any]:
    return [np.asarray(options[name]).tolist() for name in names.split()]
