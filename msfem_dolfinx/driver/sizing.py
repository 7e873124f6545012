"""Chooses a coarse grid and the modes at each node, for an accuracy."""

from bisect import bisect_left
from collections.abc import Iterable

import numpy as np

from ..estimate.scale import Scale
from ..offline.basis import Basis
from ..offline.coarse_system import CoarseSystem
from ..offline.layers import places, subset
from ..problem.fine_solver import diffusion_time
from ..problem.problem import Problem
from ..stepping.equal import EqualSteps
from ..stepping.fine import FineSystem
from ..stepping.schemes import STEADY, Stage
from ..stepping.setting import Setting
from ..stepping.steady import SteadyStep
from ..support.errors import InputError
from ..support.parallel import Mask, norm

# A candidate within this share of the accuracy leaves room to drop many of its functions.
WELL_WITHIN = 0.7


def to_accuracy(
    problem: Problem, candidates: Iterable[Basis], accuracy: float, end: float | None
) -> Basis:
    """Take the first candidate that is well within the accuracy, and drop what it can spare."""
    probe, best, least = Probe(problem, end), None, np.inf
    for basis in candidates:
        system = CoarseSystem(probe.setting, basis)
        if (error := probe.error(system, np.ones(basis.size, dtype=bool))) < least or not best:
            best, least = system, error
        if error <= WELL_WITHIN * accuracy:
            break
    assert best is not None
    basis = best.basis
    if least > accuracy:
        basis.warnings.append(
            f"the offline space cannot safely reach an accuracy of {100 * accuracy:.3g} %: with "
            f"{basis.size} functions its error is about {100 * least:.2g} %. "
            "Turn on online enrichment ([online]), or allow more modes or a finer coarse grid"
        )
        return basis

    # One threshold on the eigenvalues serves every source, not only the probe's.
    place = places(basis)
    eigenvalues = np.where(place == 0, 0.0, np.nan_to_num(basis.eigenvalues[basis.node_of, place]))
    thresholds = np.unique(eigenvalues.astype(np.float32)) * (1 + 1e-6)

    def suffices(threshold: float) -> bool:
        return probe.error(best, eigenvalues <= threshold) <= accuracy

    least = bisect_left(thresholds, True, hi=len(thresholds) - 1, key=suffices)
    return subset(basis, eigenvalues <= thresholds[least])


def _has_steady_answer(problem: Problem) -> bool:
    """Whether the steady problem is linear, and has one solution, which is not zero."""
    if problem.source.depends_on_u:
        return False
    fine = FineSystem(Setting(problem, STEADY, SteadyStep()))
    origin = fine.constrain(np.zeros(problem.owned), 0.0)
    try:
        return norm(problem.comm, fine.residual(Stage(1.0, 0.0, None), origin)) > 0
    except InputError:  # it is closed, and its sources do not balance
        return False


class Probe:
    """One linear stage that stands for the problem, and its fine solution.

    With an `end`, it is one step of that length from the initial state, with the data of the
    time at which that is strongest. Without, it is the steady problem, or a long step where that
    is nonlinear or has no unique solution other than zero.
    """

    def __init__(self, problem: Problem, end: float | None) -> None:
        initial = problem.initial_values()
        duration = end or (0.0 if _has_steady_answer(problem) else diffusion_time(problem) / 20)
        steps = EqualSteps(duration / 8, duration) if duration else SteadyStep()
        fine = FineSystem(setting := Setting(problem, STEADY, steps))

        def forcing(time: float) -> float:
            steady = Stage(1.0, time, None, at=initial)
            return norm(problem.comm, fine.residual(steady, fine.constrain(0 * initial, time)))

        time = max(steps.times.tolist(), key=forcing) if end else 0.0
        self.setting, start = setting, initial if duration else None
        self._stage = Stage(duration or 1.0, time, start, at=initial)
        self._u = fine.to_fine(fine.solve(self._stage, (initial,)).u)
        self._scale = Scale(problem, self._u, start)

    def error(self, system: CoarseSystem, keep: Mask) -> float:
        """The relative energy error with only these functions of the system's basis."""
        stage = self._stage.mapped(lambda values: system.from_fine(values, 0.0))
        dropped = np.flatnonzero(~keep[slice(*system.basis.A.getOwnershipRange())])
        solver = system.projection.solver(
            system.matrix(stage.shift), fixed=np.append(dropped, system.fixed)
        )
        u = system.constrain(np.zeros(system.projection.owned), stage.time)
        for _ in range(2):  # the second time without the round-off of an offset
            system.anchor(u := u + solver.solve(system.residual(stage, u)))
        return self._scale.of(self._u - system.to_fine(u)).energy
