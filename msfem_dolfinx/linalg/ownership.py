"""The owner of the PETSc objects and communicators that Python has let go of.

Destroying a distributed object is collective, and Python drops it at different times on different
ranks. So petsc4py only lists it as garbage of its communicator. Each DOLFINx mesh has another
communicator, which goes with the mesh, and that list would then be out of reach for ever. This
module keeps a handle on every such list, and empties them all where the ranks are together.
"""

import gc
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cache
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from petsc4py import PETSc

# Objects in reference cycles wait for Python's collector, which knows nothing of their size and
# takes 50 ms. It runs once those that may be garbage weigh as much as this many nodes on a rank:
# 5 to 10 MB, which is under 5 % of an idle process.
COLLECTED_NODES = 5000
# What the smallest problem weighs. It also holds about 15 of MPICH's 2048 communicators.
LEAST_NODES = 600


@dataclass
class _Handle:
    """PETSc's communicator for one mesh, or None once PETSc has freed it with its last object."""

    comm: MPI.Comm | None


@dataclass
class _Team:
    """What one set of ranks has made, in the same order on each.

    Attributes:
        handles: One for each mesh that may still have PETSc objects.
        recent: For each type, the weights of its objects since the last collection.
    """

    handles: list[_Handle] = field(default_factory=list)
    recent: dict[type, WeakKeyDictionary[object, float]] = field(
        default_factory=lambda: defaultdict(WeakKeyDictionary)
    )


_teams = defaultdict[tuple[int, ...], _Team](_Team)
# PETSc keeps one communicator for a mesh as long as any object lives on it.
_anchors = WeakKeyDictionary[Mesh, PETSc.Vec]()


def adopt(holder: object, mesh: Mesh, share: float = 1.0) -> None:
    """Answer for the PETSc objects that `holder` is about to make, and free earlier ones.

    Collective. It frees only what every rank has dropped, so nothing in use is ever touched.
    The holder weighs this `share` of a problem on the same mesh.
    """
    comm = mesh.comm
    team = _teams[_world_ranks(comm)]
    if comm.allreduce(sum(team.recent[type(holder)].values()), op=MPI.MAX) > COLLECTED_NODES:
        team.recent.clear()
        gc.collect()
    nodes = mesh.geometry.index_map().size_global
    team.recent[type(holder)][holder] = max(share * nodes / comm.size, LEAST_NODES)
    if comm.size == 1:  # there, PETSc destroys at once
        return
    freed = np.array([handle.comm is None for handle in team.handles], dtype=bool)
    comm.Allreduce(MPI.IN_PLACE, freed, op=MPI.LOR)
    team.handles = [handle for handle, gone in zip(team.handles, freed, strict=True) if not gone]
    for handle in team.handles:
        PETSc.garbage_cleanup(handle.comm)
    if mesh not in _anchors:
        _anchors[mesh] = anchor = PETSc.Vec().create(comm)
        inner = anchor.comm.tompi4py()
        team.handles.append(_Handle(inner))
        inner.Set_attr(_watch_key(), team.handles[-1])


def release(comm: MPI.Comm) -> None:
    """In parallel, PETSc frees what Python has dropped only when all ranks ask for it."""
    if comm.size > 1:
        PETSc.garbage_cleanup(comm)


@cache
def _watch_key() -> int:
    def forget(_comm: MPI.Comm, _key: int, handle: _Handle) -> None:
        handle.comm = None

    return MPI.Comm.Create_keyval(delete_fn=forget)


def _world_ranks(comm: MPI.Comm) -> tuple[int, ...]:
    ours, world = comm.Get_group(), MPI.COMM_WORLD.Get_group()
    ranks = tuple(ours.Translate_ranks(range(comm.size), world))
    ours.Free()
    world.Free()
    return ranks
