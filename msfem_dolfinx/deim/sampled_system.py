"""The multiscale problem with DEIM, and the guard that decides when to trust it."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from ..linalg.solver import Linear
from ..offline.basis import Basis
from ..offline.coarse_system import CoarseSystem
from ..problem.offset import offset_of
from ..problem.schedule import Window
from ..stepping.discretization import Discretization, Stored
from ..stepping.events import SAMPLES
from ..stepping.newton import Goal, Jacobian
from ..stepping.schemes import STEADY, Stage
from ..stepping.setting import Setting
from ..stepping.system import Solved
from ..support.errors import SolverError
from ..support.parallel import Array, norm, total
from .approximation import Approximation, error_scale
from .options import Deim, DeimReport
from .selection import oversampled

# Steps between audits: at first, at most, and at most where the sampled source changes with time
# and so may act where no sample is.
FIRST_INTERVAL, LONGEST_INTERVAL, TIMED_INTERVAL = 8, 256, 16
# A step is assembled in full once a function of t in the sampled source has moved by this share of
# its range. What its first rise did unseen is then found, and those steps are taken again.
EVENT = 0.25
# An error of this many tolerances was missed by the samples, and the steps are taken again. Audits
# of sound runs read up to a few tolerances.
REJECTION = 10
# Costs are counted in cells assembled, not timed, so that runs repeat. Without these overheads DEIM
# would seem to pay on grids where it does not.
STEP_OVERHEAD, SAMPLE_OVERHEAD, LEARNING_OVERHEAD = 1500, 600, 20_000
# The share of a run without DEIM that it may lose at first, and on each later attempt. They
# bound its loss where it cannot learn, as with moving fronts.
FIRST_BUDGET, RETRY_RATE, RETRY_BUDGET = 0.1, 0.02, 20.0
# The DEIM of a comparison run errs in proportion to its steps, but by no more than this.
LOOSEST = 0.02


@dataclass
class CostModel:
    """What DEIM has saved and spent. It stands aside once `budget`, in full steps, is used up."""

    budget: float
    aside: bool = False
    interval: int = FIRST_INTERVAL
    full_assemblies: int = 0
    repeated_steps: int = 0
    steps_aside: int = 0


class SampledSystem(CoarseSystem):
    """A step is sampled where the samples fit the modes, and assembled in full where they do not.

    Sampled steps are provisional until the next full assembly, which measures DEIM's true error.
    If none is needed for a while, one is made as an audit. An `earlier` system hands over what it
    has learned.
    """

    def __init__(
        self, setting: Setting, basis: Basis, deim: Deim, earlier: Discretization | None = None
    ) -> None:
        super().__init__(setting, basis, earlier)
        problem, end = self.problem, setting.duration
        self.deim, self.guard = deim, self
        learned = earlier if isinstance(earlier, SampledSystem) else None
        interval = learned.costs.interval if learned else FIRST_INTERVAL
        self.approximation: Approximation = (
            learned.approximation if learned else Approximation(problem, deim)
        )
        self.approximation.attach(setting, self.projection)
        self.costs: CostModel = CostModel(FIRST_BUDGET * setting.steps.count, interval=interval)
        cells = problem.mesh.topology.index_map(problem.mesh.topology.dim).size_global
        self._cells, self._step_cost = cells, cells + STEP_OVERHEAD + basis.size
        if deim.guard:  # so that inexact solves add little to its error
            self.slack = max(deim.tolerance / 30, self.slack)
        # A scheme with an integrand of its own mixes the forcing with u.
        self._signals = problem.source.signals(setting.scheme.integrand is not STEADY.integrand)
        self._longest = TIMED_INTERVAL if self._signals else LONGEST_INTERVAL
        times = np.append(np.linspace(0, end, SAMPLES + 1), problem.source.jumps(end) * (1 + 1e-9))
        self._margins = [EVENT * np.ptp(np.nan_to_num(signal(times))) for signal in self._signals]
        self._levels = np.full(len(self._signals), np.nan)
        self._sampling, self._sampled_jacobian = False, Jacobian()
        self._origin = offset_of(self.comm, setting.start.values)
        self._unverified, self._rate = 0, 0.0
        self._rim: Any = None
        self._readings: tuple[Any, Array] | None = None
        self._verdict: bool | None = None

    @property
    def jacobians(self) -> list[Jacobian]:
        return [self.jacobian, self._sampled_jacobian]

    def comparison(self, setting: Setting, ratio: float) -> Discretization:
        deim = self.deim
        looser = max(min(ratio * deim.tolerance, LOOSEST), deim.tolerance)
        return SampledSystem(
            setting, self.basis, replace(deim, tolerance=looser, record=None), self
        )

    def solve(self, stage: Stage, past: Sequence[Array], goal: Goal | None = None) -> Solved:
        deim, costs, model = self.deim, self.costs, self.approximation
        if stage.time <= deim.start * (1 + 1e-9) and deim.start:
            return super().solve(stage, past, goal)
        if not deim.guard:
            return self._sampled(stage, past, goal)
        if costs.aside:
            costs.steps_aside += 1
            costs.budget += RETRY_RATE
            if costs.budget > RETRY_BUDGET:
                costs.aside, self._sampled_jacobian = False, Jacobian()
                model.forget()
            return super().solve(stage, past, goal)
        if (model.modes or len(model.shapes)) and self._is_calm(stage):
            costs.budget -= (model.sampler.cells + SAMPLE_OVERHEAD) / self._step_cost
            try:
                solved = self._sampled(stage, past, goal)
                (error, size), rate = model.misfit(), self._rate * norm(self.comm, solved.u)
                if error <= deim.tolerance * error_scale(size, rate) < np.inf:
                    costs.budget += self._cells / self._step_cost
                    self._unverified, self._latest = self._unverified + 1, solved
                    return solved
            except SolverError:
                pass  # the full solve will tell whether the fault was DEIM's
        solved = super().solve(stage, past, goal)
        self._learn()
        return solved

    def source(self, u: Array, time: float, window: Window | None = None) -> Array:
        if self._sampling:
            with self.problem.source.averaged(window):
                return self.approximation.evaluate(u, time)
        return self.projection.restrict(self._assemble(u, time, window))

    def linearize(self, stage: Stage, u: Array, steepest: float) -> Linear:
        """DEIM's Jacobian is the constant matrix plus one of low rank: Woodbury's formula."""
        if not self._sampling:
            return super().linearize(stage, u, steepest)
        model, solve = self.approximation, self.solver(stage.shift).solve

        def slopes(direction: Array) -> Array:
            with self.problem.source.averaged(stage.window):
                return model.fit(model.sampler.slopes(u, stage.when, direction, steepest))

        if not model.modes:
            return solve
        responses = solve(model.projected[: model.modes].copy())
        small = np.eye(model.modes) - np.array([slopes(r) for r in responses]).T
        factors = linalg.lu_factor(small, check_finite=False)

        def solve_jacobian(right: Array) -> Array:
            first = solve(right)
            return first + linalg.lu_solve(factors, slopes(first), check_finite=False) @ responses

        return solve_jacobian

    def verify(self, last: bool) -> bool | None:
        costs = self.costs
        if self._unverified and self._verdict is None:
            if not last and self._unverified < min(costs.interval, self._longest):
                return None
            stage, u, _ = self._latest
            self._assemble(u if stage.at is None else stage.at, stage.when, stage.window)
            costs.budget -= 1
            if self._learn() < 2 * self.deim.tolerance:
                costs.interval = min(2 * costs.interval, self._longest)
        verdict, self._verdict = self._verdict, None
        return verdict is not False

    def diagnostics(self) -> dict[str, Any]:
        regions, costs = self.approximation.regions, self.costs
        report = DeimReport(
            self.approximation.modes,
            sum(len(region.sampled) for region in regions),
            max(region.conditioning for region in regions),
            costs.full_assemblies,
            costs.repeated_steps,
            costs.steps_aside,
        )
        return {"deim": report}

    def save(self, stored: Stored) -> None:
        stored.nodal["modes"], stored.shared["counts"] = self.approximation.layers()
        levels = np.nan_to_num(self._levels, nan=1e300).tolist()
        stored.meta["deim"] = {"costs": asdict(self.costs), "levels": levels}

    def resume(self, stored: Stored) -> None:
        self.costs = CostModel(**stored.meta["deim"]["costs"])
        levels = stored.meta["deim"]["levels"]
        self._levels = np.array(levels) if len(levels) == len(self._levels) else self._levels
        self.approximation.restore(stored.nodal["modes"], stored.shared["counts"].astype(int))

    def _sampled(self, stage: Stage, past: Sequence[Array], goal: Goal | None) -> Solved:
        full, self.jacobian, self._sampling = self.jacobian, self._sampled_jacobian, True
        try:
            stage, u, _ = super().solve(stage, past, goal)
        finally:
            self.jacobian, self._sampling = full, False
        return Solved(stage, u, self._tested_sample(u, stage))

    def _is_calm(self, stage: Stage) -> bool:
        """Whether no function of t in the sampled source has moved far since a full assembly."""
        if not self._signals:
            return True
        with self.problem.source.averaged(stage.window):
            return bool((abs(self._levels_at(stage.when) - self._levels) <= self._margins).all())

    def _levels_at(self, time: float) -> Array:
        return np.array([self.problem.source.amplitude(signal, time) for signal in self._signals])

    def _assemble(self, u: Array, time: float, window: Window | None) -> Array:
        """The whole fine vector. It is kept for `_learn`."""
        with self.problem.source.averaged(window):
            self._levels, amplitudes = self._levels_at(time), self.approximation.amplitudes(time)
        self.costs.full_assemblies += 1
        vector = self.fine.source(values := self.to_fine(u), time, window)
        self._full, self.supplied = (u, values, vector, amplitudes), self.fine.supplied
        self._rim = None if self.fine.tests is None else self._at_fixed(vector)
        return vector

    def _at_fixed(self, source: Array) -> Array:
        return total(self.comm, self._fixed_tests @ source[self.fine.fixed])

    @cached_property
    def _fixed_tests(self) -> Any:
        assert self.fine.tests is not None
        return self.fine.tests[:, self.fine.fixed]

    def _tested_sample(self, u: Array, stage: Stage) -> Array | None:
        """What `supplied` would be. The modes vanish at Dirichlet nodes, whose small share is that
        of the last full assembly."""
        model, tests = self.approximation, self.fine.tests
        if tests is None:
            return None
        if self._rim is None:
            self._rim = self._at_fixed(self.fine.source(self.to_fine(u), stage.when, stage.window))
        if self._readings is None or self._readings[0] is not model.projected:  # it has learned
            parts = [region.readings("tests", tests) for region in model.regions]
            shares = np.hstack([*parts, tests @ model.shapes.T])
            self._readings = model.projected, total(self.comm, shares)
        return self._readings[1] @ model.coefficients + self._rim

    def _learn(self) -> float:
        """Judge the provisional steps by the last full assembly, and learn from it."""
        costs, deim, (u, values, vector, amplitudes) = self.costs, self.deim, self._full
        duration, mass = self.setting.duration or np.inf, self.problem.lumped_mass
        rate = min(norm(self.comm, mass * (values - at)) for at in {0.0, self._origin}) / duration
        self._rate = rate / (norm(self.comm, u) or 1.0)
        error, learned = self.approximation.learn(vector, amplitudes, rate, deim.tolerance)
        if deim.record is not None and error < np.inf:
            deim.record.add(vector)

        regions = len(self.approximation.regions)
        passes = self.approximation.modes / regions
        if deim.selection is not oversampled:  # the points are all chosen anew
            passes *= 1 + passes / 8
        work = self._cells * (0.02 * passes + 0.15 * learned + 0.1)
        costs.budget -= (work + LEARNING_OVERHEAD * (learned > 0) * regions**0.5) / self._step_cost
        if learned:
            self._sampled_jacobian = Jacobian()
        if self._unverified and not error <= REJECTION * deim.tolerance:
            self._verdict = False
            costs.repeated_steps += self._unverified
            costs.budget -= self._unverified + 1
            costs.interval = max(min(costs.interval, self._unverified) // 4, 1)
        elif self._verdict is None:
            self._verdict = True
        self._unverified = 0
        if costs.budget < 0:
            costs.aside = True
        return error
