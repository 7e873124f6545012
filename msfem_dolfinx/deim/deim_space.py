"""The multiscale space with DEIM, and the guard that decides when to trust it."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg
from scipy.linalg.blas import dnrm2

from ..linalg.iteration import TOLERANCE
from ..offline.basis import Basis
from ..stepping.coarse_space import CoarseBasis, CoarseSpace
from ..stepping.events import SAMPLES
from ..stepping.newton import Jacobian, Linear
from ..stepping.schemes import STEADY, Stage
from ..stepping.setting import Setting
from ..stepping.space import Stored
from ..stepping.stages import Nonlinearity, solve_stage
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
# Costs are counted in cells assembled, not timed, so that runs repeat. These are the overheads,
# from profiles of 2D runs: without them DEIM would seem to pay on grids where it does not.
STEP_OVERHEAD, SAMPLE_OVERHEAD, LEARNING_OVERHEAD = 1500, 600, 20_000
# The share of a run without DEIM that it may lose at first, and on each later attempt. They
# bound its loss where it cannot learn, as with moving fronts.
FIRST_BUDGET, RETRY_RATE, RETRY_BUDGET = 0.1, 0.02, 20.0
# A companion's DEIM errs in proportion to its steps, but by no more than this.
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


class DeimSpace(CoarseSpace):
    """A step is sampled where the samples fit the modes, and assembled in full where they do not.

    Sampled steps are provisional until the next full assembly, which measures DEIM's true error.
    If none is needed for a while, one is made as an audit.

    Attributes:
        sampled: Whether the last stage was.
        full_source: The last vector that was assembled in full.
    """

    def __init__(
        self, setting: Setting, basis: CoarseBasis, deim: Deim, other: "DeimSpace | None" = None
    ) -> None:
        """`other` hands over what it has learned."""
        super().__init__(setting, basis, other)
        self.deim, self.guard, self._asked = deim, self, deim
        if other is None:
            self.approximation = Approximation(self, deim)
        else:
            self.approximation = other.approximation
            if isinstance(basis, Basis):  # its responses to wells and fluxes may be new ones
                self.approximation.rebase(self.basis)
            self.approximation.attach(self)
        problem = self.problem
        cells = problem.mesh.topology.index_map(problem.mesh.topology.dim).size_global
        self._cells, self._step_cost = cells, cells + STEP_OVERHEAD + basis.size
        # A scheme with an integrand of its own mixes the forcing with u.
        self._signals = problem.source.signals(setting.scheme.integrand is not STEADY.integrand)
        self._longest = TIMED_INTERVAL if self._signals else LONGEST_INTERVAL
        self.costs: CostModel = CostModel(
            0.0, interval=other.costs.interval if other else FIRST_INTERVAL
        )
        self.restart()

    def restart(self) -> None:
        super().restart()
        self.costs = CostModel(
            FIRST_BUDGET * self.setting.steps.count, interval=self.costs.interval
        )
        self.approximation.renew_shapes()
        if self.deim.guard:  # the errors of all inexact solves together stay within its tolerance
            self.slack = max(self.deim.tolerance / self.setting.steps.count, TOLERANCE)
        end, jumps = self.setting.duration, self.problem.source.jumps(self.setting.duration)
        times = np.append(np.linspace(0, end, SAMPLES + 1), jumps * (1 + 1e-9))
        self._margins = [EVENT * np.ptp(np.nan_to_num(signal(times))) for signal in self._signals]
        self._levels = np.full(len(self._signals), np.nan)
        self._sampled_jacobian, self._origin = Jacobian(), self.setting.offset
        self._unverified, self._rate = 0, 0.0
        self._rim: Any = None
        self._fixed_meters: Any = None
        self._readings: tuple[Any, Array] | None = None
        self._verdict: bool | None = None

    def companion(self, setting: Setting, ratio: float) -> "DeimSpace":
        deim, space = self._asked, self
        if setting is not self.setting:
            space = DeimSpace(setting, self.offline_basis, deim, self)
        looser = max(min(ratio * deim.tolerance, LOOSEST), deim.tolerance)
        space.deim = replace(deim, tolerance=looser, record=None)
        space.restart()
        return space

    def solve(self, stage: Stage, past: Sequence[Array]) -> Array:
        with self.problem.source.averaged(stage.window):
            return self._solve(stage, past)

    def _solve(self, stage: Stage, past: Sequence[Array]) -> Array:
        deim, costs = self.deim, self.costs
        self.sampled = False
        if stage.time <= deim.start * (1 + 1e-9) and deim.start:
            return super().solve(stage, past)
        if not deim.guard:
            self.sampled = True
            return self._sampled(stage, past)
        if costs.aside:
            costs.steps_aside += 1
            costs.budget += RETRY_RATE
            if costs.budget > RETRY_BUDGET:
                costs.aside, self._sampled_jacobian = False, Jacobian()
                self.approximation.forget()
            return super().solve(stage, past)
        if (self.approximation.modes or len(self.approximation.shapes)) and self._is_calm(
            stage.when
        ):
            costs.budget -= (self.approximation.sampler.cells + SAMPLE_OVERHEAD) / self._step_cost
            try:
                u = self._sampled(stage, past)
                error, size = self.approximation.misfit()
                if error <= deim.tolerance * error_scale(size, self._rate * dnrm2(u)) < np.inf:
                    costs.budget += self._cells / self._step_cost
                    self.sampled, self._unverified = True, self._unverified + 1
                    self._latest = u if stage.at is None else stage.at, stage
                    return u
            except SolverError:
                pass  # the full solve will tell whether the fault was DEIM's
        u = super().solve(stage, past)
        self._learn()
        return u

    def assemble(self, u: Array, time: float) -> Array:
        self._assemble_fine(u, time)
        return self.basis.restrict(self.full_source)

    def verify(self, last: bool) -> bool | None:
        costs = self.costs
        if self._unverified and self._verdict is None:
            if not last and self._unverified < min(costs.interval, self._longest):
                return None
            u, stage = self._latest
            with self.problem.source.averaged(stage.window):
                self._assemble_fine(u, stage.when)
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

    def state(self) -> Stored:
        layers, counts = self.approximation.layers()
        meta = asdict(self.costs)
        meta["credit"] = meta.pop("budget")  # its name in the stored format
        meta["levels"] = np.nan_to_num(self._levels, nan=1e300).tolist()
        return Stored(meta, {"counts": counts}, {"modes": layers})

    def resume(self, meta: dict, shared: dict[str, Array], nodal: dict[str, Array]) -> None:
        self._levels = np.array(meta.pop("levels", self._levels))
        self.costs = CostModel(meta.pop("credit"), **meta)
        self.approximation.restore(nodal["modes"], shared["counts"].astype(int))

    def _is_calm(self, time: float) -> bool:
        """Whether no function of t in the sampled source has moved far since a full assembly."""
        if not self._signals:
            return True
        return bool((abs(self._levels_at(time) - self._levels) <= self._margins).all())

    def _levels_at(self, time: float) -> Array:
        return np.array([self.problem.source.amplitude(signal, time) for signal in self._signals])

    def _assemble_fine(self, u: Array, time: float) -> None:
        self._levels, self._amplitudes = self._levels_at(time), self.approximation.amplitudes(time)
        self.costs.full_assemblies += 1
        values = self.to_fine(u)
        self._full, self.full_source = (u, values), self._fine.assemble(values, time)
        self._rim = self._at_fixed(self.measure(self.full_source))

    def _at_fixed(self, source: Array) -> Array | None:
        if self.meters is None:
            return None
        fixed = self.problem.boundary.fixed
        if self._fixed_meters is None:
            self._fixed_meters = self.meters[:, fixed]
        return total(self.problem.comm, self._fixed_meters @ source[fixed])

    def _measure_sampled(self, u: Array, time: float) -> None:
        """What the meters would read. The modes vanish at Dirichlet nodes, whose small share is
        that of the last full assembly."""
        model, meters = self.approximation, self.meters
        if meters is None:
            return
        if self._rim is None:
            self._rim = self._at_fixed(self.setting.reaction.assemble(self.to_fine(u), time))
        if self._readings is None or self._readings[0] is not model.in_basis:  # it has learned
            parts = [region.readings("meters", meters) for region in model.regions]
            shares = np.hstack([*parts, meters @ model.shapes.T])
            self._readings = model.in_basis, total(self.problem.comm, shares)
        self.supplied = self._readings[1] @ model.coefficients + self._rim

    def _learn(self) -> float:
        """Judge the provisional steps by the last full assembly, and learn from it."""
        costs, deim, (u, values) = self.costs, self.deim, self._full
        duration = self.setting.duration or np.inf
        comm, mass = self.problem.comm, self.problem.lumped_mass
        rate = min(norm(comm, mass * (values - level)) for level in {0.0, self._origin}) / duration
        self._rate = rate / (dnrm2(u) or 1.0)
        error, learned = self.approximation.learn(self.full_source, self._amplitudes, rate)
        if deim.record is not None and error < np.inf:
            deim.record.add(self.full_source)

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

    def _sampled(self, stage: Stage, past: Sequence[Array]) -> Array:
        term = Nonlinearity(
            self.approximation.evaluate, self._linearize_sampled, self._sampled_jacobian
        )
        u = solve_stage(self, stage, past, term)
        self._measure_sampled(u, stage.when)
        return u

    def _linearize_sampled(self, stage: Stage, u: Array) -> Linear:
        """DEIM's Jacobian is the constant matrix plus one of low rank: Woodbury's formula."""
        model = self.approximation
        solve = self.system(stage).solve or self.make_system(stage._replace(at=u)).solve
        assert solve is not None

        def slopes(direction: Array) -> Array:
            return stage.weight * model.fit(model.sampler.slopes(u, stage.when, direction))

        if not model.modes:
            return solve
        responses = np.array([solve(mode) for mode in model.projected[: model.modes]])
        small = np.eye(model.modes) - np.array([slopes(r) for r in responses]).T
        factors = linalg.lu_factor(small, check_finite=False)

        def solve_jacobian(right: Array) -> Array:
            first = solve(right)
            return first + linalg.lu_solve(factors, slopes(first), check_finite=False) @ responses

        return solve_jacobian
