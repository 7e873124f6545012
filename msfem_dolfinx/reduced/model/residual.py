"""The fine residual of a model's answer, from a few hundred rows. It costs no work on any grid.

Each row is divided by its diagonal entry at the answer's own values, so that tight and open rock
both count as they do in the error.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...estimate.scale import SETTLED
from ...linalg.distributed import columns
from ...mesh.numbering import owned_ids
from ...problem.offset import diffused
from ...problem.problem import Problem
from ...support.parallel import Array, scrambled, total

# About so many rows are drawn, each by its share in the residuals that the functions can leave.
ROWS = 400
# The name of its arrays among a model's.
PREFIX = "residual/"


class Solved(NamedTuple):
    """A stage of a batch: its time, 1 / weight, u, u less its start, its source and its loads."""

    time: float
    shift: float
    u: Array
    change: Array
    source: Array
    loads: Array


def drawn_rows(
    operators: Sequence[Problem], functions: Array, others: Sequence[Array]
) -> tuple[sparse.csr_array, Array]:
    """The unit vectors of some free nodes as rows, and for how many nodes each of them stands.

    `others` are further rows of nodal vectors that the residual may hold.
    """
    problem = operators[0]
    comm, ids, free = problem.comm, owned_ids(problem.V), np.ones(problem.owned)
    free[problem.boundary.fixed] = 0.0
    # An SVD's signs follow round-off, and so the rank count.
    signs = np.sign(total(comm, functions @ np.sin(ids)))
    mixed = signs * np.random.default_rng(0).standard_normal((4, len(functions))) @ functions
    squares = [free, *((rows**2).sum(axis=0) for rows in others)]
    for each in operators:
        squares.append(sum(each.outflow(u) ** 2 for u in mixed) / each.stiffness.diagonal())
    shares = sum(free * s / (comm.allreduce(free @ s) or 1.0) for s in squares)
    chances = np.minimum(ROWS * shares / (comm.allreduce(np.sum(shares)) or 1.0), 1.0)
    nodes = np.flatnonzero(scrambled(ids) / 2.0**64 < chances)
    drawn = np.sort(np.concatenate(comm.allgather(ids[nodes])))
    own = dict(zip(ids[nodes].tolist(), nodes[:, None], strict=True))
    units = (own.get(number, nodes[:0]) for number in drawn.tolist())
    rows = columns(problem.owned, ((node, np.ones(len(node))) for node in units)).T.tocsr()
    return rows, 1 / total(comm, rows @ chances)


def operator_rows(
    operators: Sequence[Problem], functions: Array, rows: sparse.csr_array, counts: Array
) -> dict[str, Array]:
    """For each sample of the operators: those rows of M and A, and what measures a state."""
    comm, volumes = operators[0].comm, operators[0].volumes
    volume = comm.allreduce(volumes.sum())
    varying = functions - total(comm, functions @ volumes)[:, None] / volume
    shares = {
        "mass": [[rows @ (each.mass @ u) for u in functions] for each in operators],
        "stiffness": [[rows @ each.outflow(u) for u in functions] for each in operators],
        "diagonals": [[rows @ p.lumped_mass, rows @ p.stiffness.diagonal()] for p in operators],
        "energy": [
            np.array([diffused(comm, each.diffusion, u) for u in varying]) @ varying.T
            for each in operators
        ],
        "spread": (volumes * varying) @ varying.T,
        "volumes": rows @ volumes,
    }
    return {name: total(comm, np.array(part)) for name, part in shares.items()} | {"counts": counts}


def residuals(
    arrays: dict[str, Array], operators: Array, initial: Array, stages: Sequence[Solved]
) -> Array:
    """For each member of a batch, its relative residual in energy and in L², at the worst stage.

    `operators` and `initial` are the shares of those samples.
    """
    own = {name.removeprefix(PREFIX): a for name, a in arrays.items() if name.startswith(PREFIX)}
    times, shifts = np.array([stage[:2] for stage in stages]).T[..., None]
    u, change, source, loads = (np.stack(part, 1) for part in list(zip(*stages, strict=True))[2:])
    mass, stiffness, diagonals, energy = (
        np.tensordot(operators, own[name], 1)
        for name in ("mass", "stiffness", "diagonals", "energy")
    )
    rows = source @ own["from_points"] + loads @ own["loads"] - u @ stiffness
    rows -= shifts * (change @ mass)
    rows[:, 0] += shifts[0] * (initial @ own["missed"])  # what the functions lack of the start
    diagonal = shifts * diagonals[:, :1] + diagonals[:, 1:]
    squares = np.array(
        [
            (rows**2 / diagonal) @ own["counts"],
            (rows / diagonal) ** 2 @ (own["counts"] * own["volumes"]),
        ]
    )
    sizes = abs(np.array([((u @ matrix) * u).sum(axis=2) for matrix in (energy, own["spread"])]))
    least = np.maximum(sizes[..., -1:], SETTLED**2 * sizes.max(axis=2, keepdims=True)) + 1e-300
    # That of a rough start is brief and alike at all values, and would hide the later ones.
    lasting = times.T / times.max() if times.any() else 1.0
    found = (lasting * squares / np.maximum(sizes, least)).max(axis=2)
    # The rows see only the source as it is fitted, so they cannot show that the fit is poor.
    misfit, whole = (
        ((source @ m) ** 2).sum(axis=2).max(axis=1)
        for m in (own["misfit"], np.eye(source.shape[2]))
    )
    found[0] += misfit / (whole + 1e-300)
    return np.sqrt(found).T
