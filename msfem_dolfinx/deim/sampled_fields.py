"""Steps of fields with laws that do no work on the fine grid, and the guard that makes them safe.

A run visits few directions of its basis. So each stage is solved in those that it has needed so
far, with the laws interpolated from a few points. The guard forms the true residual wherever the
state is unlike all that it has checked. If that is too large, it adds its correction as a mode,
and the steps since the last check are taken again.
"""

import math
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from typing import Any

import numpy as np

from ..offline.basis import Basis
from ..offline.coarse_fields import CoarseFields
from ..offline.responses import step_shift
from ..problem.fine_solver import diffusion_time
from ..problem.laws.equation import LEAST_RANGE
from ..stepping.discretization import Discretization
from ..stepping.integrator import Step
from ..stepping.newton import Goal, NewtonFailure
from ..stepping.schemes import Stage
from ..stepping.setting import Setting
from ..stepping.system import Solved
from ..support.parallel import Array, extremes, largest, total
from .options import Deim, DeimReport
from .reduced_fields import ReducedFields
from .seeds import seeds
from .span import FADED, Span

# A state is checked at least once in this share of the run.
LONGEST = 1 / 48
# A residual is judged by the error that it leaves if it lasts for one of so many steps.
LASTING = 16
# Soon after a jump the error is sharper. Its shapes come from shifts that are this far apart.
SPACING = 30.0
# The guard sees the worst states, so it lets them miss by this multiple of the tolerance.
SLACK = 3.0
# A reduced stage is solved to this share of the tolerance.
SOLVED = 1e-3
# Where the sampling itself leaves too large a residual, the laws are learned to this share of it.
STRICT = 0.01


class SampledFields(CoarseFields):
    """Its states are those of the basis, so it can stand aside at any step."""

    def __init__(
        self, setting: Setting, basis: Basis, deim: Deim, earlier: Discretization | None = None
    ) -> None:
        super().__init__(setting, basis, earlier)
        self._deim, self._shift = deim, step_shift(setting.duration, LASTING)
        same = earlier if isinstance(earlier, SampledFields) else None
        self._span: Span = same._span if same and self._is_like(same) else Span(self, self._probes)
        self._counts = dict.fromkeys(["full_assemblies", "repeated_steps", "steps_aside"], 0)
        self._latest: tuple[Stage, Array] | None = None
        self._seeded = self._whole = False  # a run that resumes is not whole
        self._pending, self._checked_at = 0, -np.inf
        self.guard, self.noise = self, SOLVED * deim.tolerance

    def first_step(self) -> Step:
        self._whole = True
        return super().first_step()

    def solve(self, stage: Stage, past: Sequence[Array], goal: Goal | None = None) -> Solved:
        if not (self._seeded or self._span.aside):
            self._seed(past[0], stage.time)
        if reduced := self._reduced:
            with suppress(NewtonFailure):
                return self._solve_reduced(reduced, stage, past)
        self._latest, solved = None, super().solve(stage, past, goal)
        if reduced:
            self._learn(stage, self.to_fine(solved.u), [solved.u], np.ones(len(self.parts)))
        return solved

    def storage(self, u: Array, time: float = 0.0) -> Array:
        if not self.carries:
            pairs = zip(self.spaces, self.equations, self.split(u), strict=True)
            return np.concatenate([(s.mass @ part) * (not e.steady) for s, e, part in pairs])
        if not (reduced := self._reduced):
            return super().storage(u, time)
        with self.at(time):
            parts = reduced.split(reduced.stored(self._span.coordinates(u)))
        duals = [subspace.dual for subspace in self._span.subspaces]
        return np.concatenate(list(map(np.matmul, parts, duals)))

    def reading(self, field: int, u: Array, time: float) -> Array:
        if not (reduced := self._reduced):
            return super().reading(field, u, time)
        subspace = self._span.subspaces[field]
        coordinates = reduced.split(self._span.coordinates(u))
        with self.at(time) if self.carries else nullcontext():
            held = subspace.stored(coordinates)[: subspace.extra]
        return np.concatenate([held, subspace.probes @ coordinates[field]])

    def verify(self, last: bool) -> bool | None:
        self._pending += 1
        if not (self._latest and self._reduced):
            stands = self._pending == 1
            self._counts["steps_aside"] += 1
        else:
            stage, u = self._latest
            coordinates = self._reduced.split(self._span.coordinates(u))
            due = last or stage.time - self._checked_at > LONGEST * self.setting.duration
            if not (due or self._span.is_unlike(coordinates)):
                return None
            if stands := self._holds(self._reduced, stage, u):
                self._span.note(coordinates)
                self._checked_at = stage.time
        self._counts["repeated_steps"] += 0 if stands else self._pending
        self._checked_at, self._pending = self._checked_at if self._latest else -np.inf, 0
        return stands

    def comparison(self, setting: Setting, ratio: float) -> Discretization:
        setting.start, setting.settled = self.setting.start, self.setting.settled
        other = SampledFields(setting, self.basis, self._deim, self)
        if self._whole:  # the modes that have held all of a run also show the error of its steps
            other.guard, other._seeded = None, True
        return other

    def diagnostics(self) -> dict[str, Any]:
        subspaces = self._span.subspaces
        points = sum(i.parameters.shape[1] for s in subspaces for i in s.interpolants.values())
        modes = sum(len(subspace.fine) for subspace in subspaces)
        return {"deim": DeimReport(modes, points, 0.0, **self._counts)}

    @property
    def _reduced(self) -> ReducedFields | None:
        """The span holds the state that a run starts from only once it is seeded."""
        return self._span.reduced if self._seeded else None

    def _solve_reduced(self, reduced: ReducedFields, stage: Stage, past: Sequence[Array]) -> Solved:
        assert stage.start is not None
        span = self._span

        def units(state: Array) -> Array:
            sizes = span.sizes(reduced.split(state), LEAST_RANGE / 10)
            energies = [subspace.energy.diagonal().clip(min=1e-280) for subspace in span.subspaces]
            return self.noise * np.concatenate(list(map(np.divide, sizes, map(np.sqrt, energies))))

        at = span.coordinates(stage.at) if self.mobile and stage.at is not None else None
        if stage.stored is None:
            before = reduced.stored(span.coordinates(stage.start))
        else:
            before = span.tested(stage.stored)
        guess = self.constrain(stage.start if self.constant else self.guess(past), stage.time)
        with self.at(stage.time, stage.window):
            state, flows = reduced.solve(stage, before, span.coordinates(guess), at, units)
        self._latest = stage, span.state(state)
        return Solved(*self._latest, flows)

    def _holds(self, reduced: ReducedFields, stage: Stage, u: Array) -> bool:
        """Whether the residual in the basis is small, and the laws are well interpolated."""
        assert stage.start is not None
        coordinates = reduced.split(self._span.coordinates(u))
        if self.constant:  # its terms are known in the whole basis
            starts, values = reduced.split(self._span.coordinates(stage.start)), None
            with self.at(stage.time, stage.window):
                pairs = zip(self._span.subspaces, starts, strict=True)
                left = np.concatenate([s.left(coordinates, start, stage) for s, start in pairs])
        else:
            self._counts["full_assemblies"] += 1
            held, values = self.storage(stage.start, stage.time), self.to_fine(u)
            if stage.stored is not None:  # it was known only as our functions read it
                held = stage.stored - held + super().storage(stage.start, stage.time)
            left = self.left_by(stage._replace(stored=held), values)
        jumps = self.events.jumps
        since = stage.time - jumps[jumps < stage.time * (1 - 1e-9)].max(initial=0.0)
        rate = max(1 / max(since, stage.weight), self._shift)
        corrections, (beyond, within) = self._corrections(left, rate)
        allowed = SLACK * self._deim.tolerance * self._span.sizes(coordinates)
        fails = ~(np.hypot(beyond, within) <= allowed)
        lacking, sampled = fails & ~(within > beyond), fails & (within > beyond)
        directions = [corrections * lacking.repeat(np.diff(self.ends))] * bool(lacking.any())
        return not self._learn(stage, values, directions, np.where(sampled, STRICT, 1.0))

    def _corrections(self, residual: Array, rate: float) -> tuple[Array, Array]:
        """What each field's residual adds to it in the time 1 / rate, and two rows of its norms.

        The first is for the modes that the field lacks. The second is for those that it has,
        where only the sampling leaves a residual, so that no further mode would mend it.
        """
        span, found, sums, within = self._span, [], [], []
        quicker = SPACING ** round(math.log(rate / self._shift, SPACING))
        for k, (space, left) in enumerate(zip(self.spaces, self.split(residual), strict=True)):
            shift = span.shifts[k] * (quicker if span.capacities[k] else 1.0)
            found.append(z := space.solver(shift).solve(left.copy()) / span.mobilities[k])
            lag = span.capacities[k] * max(rate - quicker * self._shift, 0.0)
            sums.append([abs(z @ left), lag and lag * z @ (space.mass @ z)])
            within.append(span.subspaces[k].within(left, shift) / span.mobilities[k])
        energies, lags = total(self.comm, np.array(sums)).T
        errors = np.sqrt(abs(np.array([energies - within, within])) / span.mobilities)
        return np.concatenate(found), errors * energies / (energies + lags + 1e-300)

    def _learn(
        self, stage: Stage | None, values: Array | None, directions: list[Array], shares: Array
    ) -> bool:
        """Each field's laws are learned to its share of the tolerance."""
        fields = None if values is None or self.constant else list(self.problem.split(values))
        with self.at(stage.time if stage else 0.0, stage and stage.window):
            return self._span.learn(directions, fields, shares * self._deim.tolerance)

    def _seed(self, u: Array, time: float) -> None:
        span, directions, self._seeded = self._span, [u], True
        fields = list(self.problem.split(values := self.to_fine(u)))
        for k, (space, equation) in enumerate(zip(self.spaces, self.equations, strict=True)):
            if not span.reduced:
                with self.at(time):
                    mobility, capacity = equation.typical(fields)
                span.capacities[k] = capacity * (not equation.steady)
                slow, quick = 1 / diffusion_time(space.problem), self._shift * capacity / mobility
                span.shifts[k] = slow if equation.steady else quick
            for part in seeds(space, equation, span.shifts[k], time):
                directions.append(np.zeros(len(u)))
                self.split(directions[-1])[k][:] = part
        self._learn(None, values, directions, np.ones(len(fields)))
        # Where u starts at rest, only the data tells how large it is going to be.
        level = all(
            np.ptp(extremes(self.comm, row)) <= 1e-6 * largest(self.comm, row) for row in fields
        )
        for peak in [time, *self.events.peaks[:3]] * level:
            errors = self._corrections(self.left_by(Stage(1.0, peak, None), values), self._shift)[1]
            span.largest = np.maximum(span.largest, np.hypot(*errors) / FADED)

    def _is_like(self, other: "SampledFields") -> bool:
        pairs = zip(self.spaces, other.spaces, strict=True)
        return self.problem is other.problem and all(a.projection is b.projection for a, b in pairs)
