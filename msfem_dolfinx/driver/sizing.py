"""Chooses a coarse grid and the modes at each node, for an accuracy, with no fine solve."""

from collections.abc import Iterable

import numpy as np
from petsc4py import PETSc

from ..estimate.residual import Estimator
from ..linalg.coarse_matrix import CoarseMatrix
from ..offline.basis import Basis
from ..offline.responses import diffusion_time
from ..problem.fine_solver import cell_extents
from ..problem.norms import seminorm
from ..problem.problem import Problem
from ..stepping.coarse_space import CoarseSpace
from ..stepping.control import EqualSteps
from ..stepping.fine_space import FineSpace
from ..stepping.schemes import STEADY, Stage
from ..stepping.setting import Setting
from ..support.errors import InputError
from ..support.parallel import Array, Mask, norm

# The residual estimate reads low: 0.8 to 0.9 of the true error on channels and on SPE10.
CAUTION = 1.3
# A candidate within this share of the accuracy leaves room to drop many of its functions.
WELL_WITHIN = 0.7


def coarse_grids(problem: Problem) -> list[list[int]]:
    """The default coarse grid, and one twice as fine to try where that is not enough."""
    mean, widest = cell_extents(problem)
    most = np.maximum(0.5 / widest + 1e-6, 1).astype(int)
    across = 1 / mean / (16 if len(mean) < 3 else 8)
    shapes = [np.clip((k * across + 0.501).astype(int), np.minimum(2, most), most) for k in (1, 2)]
    return [shape.tolist() for shape in shapes[: 2 - np.array_equal(*shapes)]]


def to_accuracy(
    problem: Problem, candidates: Iterable[Basis], accuracy: float, end: float | None
) -> Basis:
    """Take the first candidate that is well within the accuracy, and drop what it can spare.

    By Galerkin orthogonality, the squared error of a subspace is that of the whole candidate,
    which is estimated, plus the squared distance of their solutions, which is computed.
    """
    best: Probe | None = None
    for basis in candidates:
        probe = Probe(problem, basis, end)
        best = probe if best is None or probe.error < best.error else best
        if probe.error <= WELL_WITHIN * accuracy:
            break
    assert best is not None
    basis = best.basis
    if best.error > accuracy:
        basis.warnings.append(
            f"the offline space cannot safely reach an accuracy of {100 * accuracy:.3g} %: with "
            f"{basis.size} functions its error is about {100 * best.error / CAUTION:.2g} %. "
            "Turn on online enrichment ([online]), or allow more modes or a finer coarse grid"
        )
        return basis

    # One threshold on the eigenvalues serves every source, not only the probe's.
    node, place = basis.places()
    eigenvalues = np.where(place == 0, 0.0, np.nan_to_num(basis.eigenvalues[node, place]))
    thresholds = np.unique(eigenvalues.astype(np.float32)) * (1 + 1e-6)
    low, high = 0, len(thresholds) - 1
    while low < high:
        middle = (low + high) // 2
        if np.hypot(best.error, best.distance(eigenvalues <= thresholds[middle])) <= accuracy:
            high = middle
        else:
            low = middle + 1
    return basis.subset(eigenvalues <= thresholds[high])


def _has_steady_answer(problem: Problem) -> bool:
    """Whether the steady problem is linear, and has one solution, which is not zero."""
    if problem.source.depends_on_u:
        return False
    fine, zero = (
        FineSpace(Setting(problem, STEADY, EqualSteps(None, None))),
        np.zeros(problem.owned),
    )
    try:
        return norm(problem.comm, fine.residual(Stage(1.0, 0.0, None), fine.origin(zero, 0.0))) > 0
    except InputError:  # it is closed, and its sources do not balance
        return False


class Probe:
    """One linear solve that stands for the problem.

    With an `end`, it is one step of that length from the initial state, with the data of the
    time at which that is strongest. Without, it is the steady problem, or a long step where that
    is nonlinear or has no unique solution other than zero.
    """

    def __init__(self, problem: Problem, basis: Basis, end: float | None) -> None:
        self.basis, initial = basis, problem.initial_values()
        duration = end or (0.0 if _has_steady_answer(problem) else diffusion_time(problem) / 20)
        setting = Setting(problem, STEADY, EqualSteps(duration / 8 or None, duration or None))
        fine = FineSpace(setting)

        def forcing(time: float) -> float:
            steady = Stage(1.0, time, None, at=initial)
            return norm(problem.comm, fine.residual(steady, fine.origin(initial, time)))

        time = max(setting.steps.times.tolist(), key=forcing) if end else 0.0
        stage = Stage(duration or 1.0, time, initial if duration else None, at=initial)

        space = CoarseSpace(setting, basis)
        coarse = stage.mapped(lambda values: space.from_fine(values, 0.0))
        solution = space.solve(coarse, [space.from_fine(initial, 0.0)])
        u, self._coefficients = space.to_fine(solution), solution[: basis.size]
        estimator = Estimator(basis.subdomain, duration)
        estimator.add(fine, stage, u)
        self.error = CAUTION * estimator.flush()[0]
        self._energy = seminorm(problem, problem.diffusion, u)
        self._weights = stage.key

    def distance(self, keep: Mask) -> float:
        """How far the solution moves, in relative energy, if only these functions are kept."""
        basis, dropped = self.basis, np.where(keep, 0.0, self._coefficients)
        if not self._energy:
            return 0.0
        mat = basis.combined(*self._weights)
        right = CoarseMatrix(mat, basis.positions) @ (dropped / self._energy)
        first, last = mat.getOwnershipRange()
        mat.zeroRowsColumns(first + np.flatnonzero(~keep[first:last]).astype(PETSc.IntType))
        change: Array = dropped / self._energy - CoarseMatrix(mat, basis.positions).solve(
            right * keep
        )
        return seminorm(basis.problem, basis.problem.diffusion, basis.prolong(change))
