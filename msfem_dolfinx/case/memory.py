"""How much memory a case will need, from its sizes alone."""

from mpi4py import MPI

import numpy as np

from ..linalg.choice import ENTRY_BYTES, MANY_ENTRIES, dissection
from ..support.limits import require_memory
from .schema import CaseFile

PROCESS_BYTES = 250e6


def expected_bytes(case: CaseFile, nodes: int, dim: int, reference: bool) -> float:
    """The peak on all ranks together, to within a factor of about two."""
    per_node = 700.0 if dim == 2 else 1700.0  # the mesh, A, M and the time loop's vectors
    entries = dissection(np.full(dim, nodes ** (1 / dim)))[1]
    solver = ENTRY_BYTES * entries / nodes
    if dim == 3 and entries > MANY_ENTRIES and not case.petsc:
        solver = 700.0  # multigrid takes the factors' place
    per_node += solver * (case.basis is None or reference)
    if case.basis is not None:
        per_node += solver * ((case.basis.snapshots == "global") + (case.solve.estimate == "full"))
        modes = case.basis.modes or 12
        per_node += 28 * 2**dim * (modes if isinstance(modes, int) else max(modes))
        if case.online is not None:
            per_node += 600 * dim
    laws = (part.equation for part in case.parts.values())
    if case.fields or any(e.mobility or e.storage or e.velocity or e.gravity for e in laws):
        per_node += 300 * dim + solver * len(case.parts)  # the links, and factors of the whole
    return per_node * nodes * len(case.parts)


def require_room(case: CaseFile, comm: MPI.Comm, nodes: int, dim: int, reference: bool) -> float:
    """Refuse a case whose share for this machine's ranks is over its memory."""
    expected = expected_bytes(case, nodes, dim, reference)
    require_memory(expected / comm.size, f"a run on {nodes:,} fine nodes", comm)
    return expected + PROCESS_BYTES * comm.size
