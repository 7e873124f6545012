"""What a multiscale space costs the record, at every step, by dual-weighted residuals.

The error e obeys M e' + A e = r, where r is the fine residual. A recorded number sees of r only its
products with that number's dual solutions. A few of those, at several time scales, span all the
others, so the equation is projected on them. A step then costs no fine work.
"""

import numpy as np
from scipy import sparse

from ..offline.responses import OWN_TOLERANCE, QUICK
from ..problem.boundary_terms import Sum
from ..problem.fine_solver import shifted_solver
from ..problem.problem import Problem
from ..stepping.discretization import Discretization
from ..stepping.functionals import Functionals
from ..stepping.integrator import Step
from ..support.parallel import Array, total

# So many moments at one shift serve the rates within that factor of it.
MOMENTS, REACH = 3, 30.0


class RecordError:
    """Follows a multiscale run. The source does not act on the error that it finds.

    Args:
        system: That of the run.
        functionals: Those of its record.
        shift: That of a fine solver which is at hand.

    Attributes:
        rows: The fine run's record less this one's, with the times as they are.
    """

    def __init__(self, system: Discretization, functionals: Functionals, shift: float) -> None:
        problem, setting, boundary = system.problem, system.setting, system.problem.boundary
        quickest = max(setting.events.quickest, QUICK / setting.duration)
        if not setting.steps.adaptive:
            quickest = min(quickest, setting.steps.count / setting.duration)
        shifts = [shift]
        while REACH * shifts[-1] < quickest:
            shifts.append(min(REACH**2 * shifts[-1], quickest))
        self._rates, modes = _modes(problem, _duals(problem, functionals, shifts))
        self._rates = self._rates.clip(min=1e-4 / setting.duration)  # a closed domain has a zero
        self._stored = np.reshape([problem.mass @ mode for mode in modes], modes.shape)
        flowing = np.reshape([problem.outflow(mode) for mode in modes], modes.shape)
        self._storage, self._outflow = (
            system.functionals(sparse.csr_array(rows)) for rows in (self._stored, flowing)
        )
        self._tested, self._comm = system.measure_source(sparse.csr_array(modes)), problem.comm
        self._load = Sum(boundary.loading, boundary.loaded, setting.duration)
        self._at_loaded, self._timed = modes[:, boundary.loaded], boundary.timed
        self._loaded = total(self._comm, self._at_loaded @ self._load(0.0))
        seen = total(self._comm, functionals.rows @ modes.T)
        self._content, self._drain = seen[functionals.content], seen[functionals.drain]
        self._values = seen[functionals.probes.start :]

    def start(self, time: float, error: Array, earlier: Array | None = None) -> None:
        """The run has this fine `error` at first. If it resumes, it has `earlier` rows."""
        self._error = total(self._comm, self._stored @ error)
        self._volumes = np.zeros(len(self._content))
        if earlier is not None:
            self._volumes = earlier[-1, 1 : 1 + len(self._content)]
        self.rows = [self._row(time)] if earlier is None else list(earlier)

    def observe(self, step: Step) -> None:
        assert step.weights is not None
        force = 0.0
        for share, (stage, u, supplied) in zip(step.weights.stages, step.stages, strict=True):
            assert stage.start is not None
            if self._timed:
                load = self._load(stage.time, stage.window)
                self._loaded = total(self._comm, self._at_loaded @ load)
            residual = supplied[self._tested] + self._loaded - self._outflow(u)
            force += share * (residual - stage.shift * self._storage(u - stage.start))
        # Each mode relaxes exactly, under the step's mean residual.
        folds, before = self._rates * step.length, self._error
        kept = -np.expm1(-folds) / folds
        settled = force / step.weights.stages.sum() / self._rates
        self._error = before + (settled - before) * kept * folds
        mean = settled + (before - settled) * kept
        self._volumes = self._volumes + self._content @ (self._error - before)
        self._volumes += step.length * (self._drain @ mean)
        self.rows.append(self._row(step.time))

    def _row(self, time: float) -> Array:
        return np.concatenate([[time], self._volumes, self._values @ self._error])


def _duals(problem: Problem, functionals: Functionals, shifts: list[float]) -> Array:
    """For each number that reads `drain` + s `content` at the rate s: moments of its dual."""
    boundary, rows = problem.boundary, functionals.rows
    held = [boundary.terms.index(term) for term in boundary.holding]
    # The stored amount follows from the volumes, if there are any.
    values = rows[functionals.probes.start : -1 if held else None].toarray()
    drains = np.vstack([rows[functionals.drain][held].toarray(), values])
    contents = np.vstack([rows[functionals.content][held].toarray(), 0 * values])
    found = [np.vstack([contents[: len(held)], values]) / problem.lumped_mass]
    found[0][:, boundary.fixed] = 0.0  # these are the duals at an infinite rate
    for shift in shifts:
        solver, loads = shifted_solver(problem, shift, MOMENTS * len(drains)), drains
        for moment in range(MOMENTS):
            found.append(solver.solve(loads + shift * contents * (moment < 2), OWN_TOLERANCE))
            loads = -shift * np.array([problem.mass @ dual for dual in found[-1]])
    return np.vstack(found)


def _modes(problem: Problem, duals: Array) -> tuple[Array, Array]:
    """The eigenvalues of A over M in the span of these rows, and the modes, of length 1 in M."""
    comm = problem.comm
    gram = total(comm, np.array([problem.mass @ dual for dual in duals]) @ duals.T)
    lengths = np.sqrt(gram.diagonal()) + 1e-150
    sizes, mixes = np.linalg.eigh(gram / np.outer(lengths, lengths))
    kept = sizes > 1e-10
    duals = (mixes[:, kept] / np.sqrt(sizes[kept]) / lengths[:, None]).T @ duals
    flowing = np.reshape([problem.outflow(dual) for dual in duals], duals.shape)
    rates, mixes = np.linalg.eigh(total(comm, flowing @ duals.T))
    return rates, mixes.T @ duals
