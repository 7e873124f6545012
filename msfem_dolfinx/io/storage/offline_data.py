"""Bases and DEIM modes in files. `docs/formats.md` describes them."""

from pathlib import Path

import numpy as np
from dolfinx import fem

from ...deim.pod import Pod
from ...offline.basis import GIVEN, Basis
from ...offline.grid import CoarseGrid
from ...offline.layers import from_layers, layers_of
from ...offline.subdomain import Subdomain
from ...problem.problem import Problem
from ...support.errors import InputError, Note
from ...support.parallel import one_thread
from . import fingerprint
from .container import Stored, read_store, write_store


def save_basis(path: str | Path, basis: Basis) -> None:
    """Write a basis, atomically. Any number of ranks can read it."""
    problem = basis.problem
    if len(basis.parts) > 1:
        raise InputError("the bases of several fields are not stored: build them anew")
    if basis.options["method"] == GIVEN:
        raise InputError("a basis from a matrix is not stored: keep R, with a PETSc viewer")
    contents = Stored(
        {"coarse": basis.coarse, "options": basis.options, "warnings": basis.warnings}
        | {"fitted": basis.subdomain.grid.fitted},
        {"counts": basis.counts, "eigenvalues": basis.eigenvalues},
        {f"layer{k}": layer for k, layer in enumerate(layers_of(basis))},
    )
    write_store(path, problem.V, "basis", fingerprint.of_medium(problem), contents)


@one_thread()
def load_basis(path: str | Path, problem: Problem) -> Basis:
    """Read a basis. Its `options` say how it was built.

    Raises:
        InputError: If the file is damaged, or is for another mesh, κ or set of Dirichlet nodes.
    """
    problem = problem.current()
    stored = read_store(path, problem.V, "basis", fingerprint.of_medium(problem))
    options, counts = stored.meta["options"], stored.shared["counts"]
    fitted = stored.meta.get("fitted", False)
    grid = CoarseGrid(problem.mesh, stored.meta["coarse"], fitted=fitted)
    if grid.fitted != fitted:
        raise InputError(f"{path} needs the mesh as box_mesh or Field.mesh made it, not a copy")
    subdomain = Subdomain(problem, grid, options["oversampling"])
    layers = np.empty((problem.owned, counts.max(), grid.colours))
    for k, place in enumerate(np.ndindex(layers.shape[1:])):
        layers[:, *place] = stored.nodal.pop(f"layer{k}")
    layers[problem.boundary.fixed] = 0.0  # a slanting line held fewer nodes in release 0.2
    basis = from_layers(subdomain, layers, counts, stored.shared["eigenvalues"], options)
    # Only a missed accuracy casts doubt.
    basis.warnings = list(map(str if options["accuracy"] else Note, stored.meta["warnings"]))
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
