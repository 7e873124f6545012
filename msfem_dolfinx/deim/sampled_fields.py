"""Steps of fields with laws that do no work on the fine grid, and the guard that makes them safe.

A run visits few directions of its basis. So each stage is solved in those that it has needed so
far, with the laws interpolated from a few points. The guard forms the true residual wherever the
state is unlike all that it has checked. If that is too large, it adds its correction as a mode,
and the steps since the last check are taken again.
"""

from collections.abc import Sequence
from contextlib import nullcontext, suppress
from typing import Any

import numpy as np

from ..offline.basis import Basis
from ..offline.coarse_fields import CoarseFields
from ..offline.responses import step_shift
from ..problem.fine_solver import diffusion_time
from ..stepping.discretization import Discretization
from ..stepping.newton import Goal, Jacobian, NewtonFailure
from ..stepping.schemes import Stage
from ..stepping.setting import Setting
from ..stepping.system import Solved
from ..support.parallel import Array, extremes, largest, total
from .options import Deim, DeimReport
from .reduced_stage import Coordinates, ReducedStage, stored
from .subspace import Subspace

# A state is checked if it is farther than this share of its field's size from all checked ones,
# or if so long a share of the run has passed.
UNLIKE, LONGEST = 0.15, 1 / 48
# A residual is judged by the error that it leaves if it lasts for one of so many steps.
LASTING = 16
# It stands aside once a field or a law has so many modes: their products then cost what they save.
MOST_MODES = 160
# A field is judged against no less than this share of the most that it has been.
FADED = 0.3
# The guard sees the worst states. So it lets them and the laws miss by these multiples of the
# tolerance. A storage acts by its differences between steps, which are far smaller.
SLACK, POINT_SLACK = 3.0, {"mobility": 2.0, "source": 0.5, "storage": 0.005}
# A reduced stage is solved to this share of the tolerance.
SOLVED = 1e-3


class Learned:
    """What outlasts a run: the subspaces, and the coordinates of the states that were checked."""

    def __init__(self, system: CoarseFields) -> None:
        given = zip(system.spaces, system.equations, system.tests, strict=True)
        self.subspaces = [
            Subspace(space, equation, tests.tests) for space, equation, tests in given
        ]
        self.checked: list[list[Array]] = []
        self.aside = bool(system.ties) or any(equation.transport for equation in system.equations)
        self.solvers: list[Any] = []
        self.shifts: list[float] = []  # each solver's σ, which allows for the field's laws
        self.capacities: list[float] = []
        self.typical = [1.0] * len(self.subspaces)
        self.largest = [0.0] * len(self.subspaces)


class SampledFields(CoarseFields):
    """Its states are those of the basis, so it can stand aside at any step."""

    def __init__(
        self, setting: Setting, basis: Basis, deim: Deim, earlier: Discretization | None = None
    ) -> None:
        super().__init__(setting, basis, earlier)
        self._deim, self._shift = deim, step_shift(setting.duration, LASTING)
        same = isinstance(earlier, SampledFields) and self._has_spaces_of(earlier)
        self._learned: Learned = (
            earlier._learned if same and isinstance(earlier, SampledFields) else Learned(self)
        )
        self._counts = dict.fromkeys(["full_assemblies", "repeated_steps", "steps_aside"], 0)
        self._ready = False
        self._latest: tuple[Stage, Array, list[Array]] | None = None
        self._reduced, self._pending, self._checked_at = Jacobian(), 0, -np.inf
        self.guard, self.noise = self, SOLVED * deim.tolerance

    def solve(self, stage: Stage, past: Sequence[Array], goal: Goal | None = None) -> Solved:
        if not (self._ready or self._learned.aside):
            self._seed(past[0], stage.time)
        if not self._learned.aside:
            with suppress(NewtonFailure):
                return self._solve_reduced(stage, self.constrain(self.guess(past), stage.time))
        self._latest, solved = None, super().solve(stage, past, goal)
        if not self._learned.aside:
            self._learn(stage, self.to_fine(solved.u), solved.u)
        return solved

    def storage(self, u: Array, time: float = 0.0) -> Array:
        if not self.carries:
            pairs = zip(self.spaces, self.equations, self.split(u), strict=True)
            return np.concatenate([(s.mass @ part) * (not e.steady) for s, e, part in pairs])
        if self._learned.aside or not self._ready:
            return super().storage(u, time)
        coordinates, subspaces = self._coordinates(u), enumerate(self._learned.subspaces)
        with self.at(time):
            return np.concatenate(
                [stored(s, k, coordinates)[s.extra :] @ s.dual for k, s in subspaces]
            )

    def reading(self, field: int, u: Array, time: float) -> Array:
        if self._learned.aside or not self._ready:
            return super().reading(field, u, time)
        coordinates, subspace = self._coordinates(u), self._learned.subspaces[field]
        with self.at(time) if self.carries else nullcontext():
            held = stored(subspace, field, coordinates)[: subspace.extra]
        return np.concatenate([held, subspace.probes @ coordinates[field]])

    def verify(self, last: bool) -> bool | None:
        self._pending += 1
        if self._latest is None:
            stands = self._pending == 1
            self._counts["steps_aside"] = self._counts["steps_aside"] + 1
        else:
            stage, u, coordinates = self._latest
            due = last or stage.time - self._checked_at > LONGEST * self.setting.duration
            if not (due or self._is_unlike(coordinates)):
                return None
            if stands := self._holds(stage, u, coordinates):
                self._learned.checked.append(coordinates)
                self._checked_at = stage.time
        self._counts["repeated_steps"] += 0 if stands else self._pending
        self._checked_at, self._pending = self._checked_at if self._latest else -np.inf, 0
        return stands

    def comparison(self, setting: Setting, ratio: float) -> Discretization:
        setting.start, setting.settled = self.setting.start, self.setting.settled
        other = SampledFields(setting, self.basis, self._deim, self)
        other.guard = None  # the modes that have held the run also show the error of its steps
        return other

    def diagnostics(self) -> dict[str, Any]:
        subspaces = self._learned.subspaces
        points = sum(i.parameters.shape[1] for s in subspaces for i in s.interpolants.values())
        modes = sum(len(subspace.fine) for subspace in subspaces)
        return {"deim": DeimReport(modes, points, 0.0, **self._counts)}

    def _solve_reduced(self, stage: Stage, guess: Array) -> Solved:
        assert stage.start is not None
        subspaces = self._learned.subspaces
        if stage.stored is None:
            pairs = zip(subspaces, self._coordinates(stage.start), strict=True)
            before = [s.mass[s.extra :] @ a for s, a in pairs]
        else:
            before = [
                total(self.comm, s.coarse @ v)
                for s, v in zip(subspaces, self.split(stage.stored), strict=True)
            ]

        def units(coordinates: Coordinates) -> Array:
            sizes = [
                self._size(k, a) / np.sqrt(subspaces[k].energy.diagonal().clip(min=1e-280))
                for k, a in enumerate(coordinates)
            ]
            return self.noise * np.concatenate(sizes)

        with self.at(stage.time, stage.window):
            at = None if stage.at is None else self._coordinates(stage.at)
            reduced = ReducedStage(subspaces, self.equations, stage, before, at)
            coordinates = reduced.solve(self._coordinates(guess), self._reduced, units)
        u = np.concatenate([a @ s.coarse for a, s in zip(coordinates, subspaces, strict=True)])
        self._latest, gains = (stage, u, coordinates), zip(self.tests, reduced.gains, strict=True)
        return Solved(
            stage, u, [amounts - t.mix @ net[: t.mix.shape[1]] for t, (net, amounts) in gains]
        )

    def _coordinates(self, u: Array) -> list[Array]:
        if self._latest and u is self._latest[1] and self._sizes == list(map(len, self._latest[2])):
            return self._latest[2]
        pairs = zip(self._learned.subspaces, self.split(u), strict=True)
        return [total(self.comm, subspace.dual @ part) for subspace, part in pairs]

    @property
    def _sizes(self) -> list[int]:
        return [len(subspace.coarse) for subspace in self._learned.subspaces]

    def _size(self, k: int, coordinates: Array) -> float:
        """The field's norm in A + σM, less its mean, or a share of the most that this has been."""
        energy, mass = self._learned.subspaces[k].energy, self._learned.subspaces[k].means
        square = coordinates @ energy @ coordinates
        size = np.sqrt(max(square - (mass @ coordinates) ** 2, 1e-8 * square, 1e-280))
        return max(float(size), FADED * self._learned.largest[k])

    def _is_unlike(self, coordinates: list[Array]) -> bool:
        distances = np.zeros(len(self._learned.checked))
        for k, (a, table) in enumerate(zip(coordinates, self._learned.subspaces, strict=True)):
            if self._rows[k].shape != (len(distances), len(a)):
                rows = [
                    np.pad(state[k], (0, len(a) - len(state[k]))) for state in self._learned.checked
                ]
                self._rows[k] = np.reshape(rows, (len(distances), len(a)))
            gaps = self._rows[k] - a
            squares = ((gaps @ table.energy) * gaps).sum(axis=1)
            distances = np.maximum(distances, squares / self._size(k, a) ** 2)
        return not (distances < UNLIKE**2).any()

    def _holds(self, stage: Stage, u: Array, coordinates: Coordinates) -> bool:
        """Whether the residual in the basis is small, and the laws are well interpolated."""
        assert stage.start is not None
        self._counts["full_assemblies"] += 1
        jumps = self.events.jumps
        lasted = max(
            stage.time - jumps[jumps < stage.time * (1 - 1e-9)].max(initial=0.0), stage.weight
        )
        held, values = self.storage(stage.start, stage.time), self.to_fine(u)
        if stage.stored is not None:  # it was known only as our functions read it
            held = stage.stored - held + super().storage(stage.start, stage.time)
        corrections, errors = self._corrections(stage._replace(stored=held), values, lasted)
        sizes = np.array([self._size(k, a) for k, a in enumerate(coordinates)])
        wanted = ~(errors <= SLACK * self._deim.tolerance * sizes)
        if self._learn(
            stage, values, *[corrections * wanted.repeat(np.diff(self.ends))] * bool(wanted.any())
        ):
            return False
        self._learned.largest = np.maximum(self._learned.largest, sizes).tolist()
        return True

    def _corrections(
        self, stage: Stage, values: Array, lasted: float = np.inf
    ) -> tuple[Array, Array]:
        """What each field's true residual would add to it, and the norms of that so far."""
        learned, found, sums = self._learned, [], []
        for k, left in enumerate(self.split(self.left_by(stage, values))):
            found.append(z := learned.solvers[k].solve(left.copy()) / learned.typical[k])
            held = z @ (self.spaces[k].mass @ z) * learned.capacities[k]
            sums.append([abs(z @ left), held * max(1 / lasted - self._shift, 0.0)])
        energies, lags = total(self.comm, np.array(sums)).T
        errors = np.sqrt(energies / learned.typical) * energies / (energies + lags + 1e-300)
        return np.concatenate(found), errors

    def _learn(self, stage: Stage | None, values: Array, *directions: Array) -> bool:
        """Take in these directions, and the laws at fine values. Say if anything was new."""
        learned, new, fields = self._learned, False, list(self.problem.split(values))
        for direction in directions:
            for subspace, part in zip(
                learned.subspaces, self.split(np.nan_to_num(direction)), strict=True
            ):
                new |= subspace.add(part)
        with self.at(stage.time if stage else 0.0, stage and stage.window):
            learned.aside |= not self._constant and bool(self.faults(values))
            for k, (subspace, equation) in enumerate(
                zip(learned.subspaces, self.equations, strict=True)
            ):
                for name, interpolant in subspace.interpolants.items() if not learned.aside else ():
                    points, relative = equation.points(fields), name == "mobility"
                    if relative:
                        learned.typical[k] = equation.typical(fields)[0]
                        # No interpolant stays positive where the mobility comes to zero.
                        learned.aside |= not self._is_wet(
                            equation.mobile(points, equation.network.parameters)
                        )
                    if not learned.aside:
                        new |= interpolant.learn(
                            points, POINT_SLACK[name] * self._deim.tolerance, relative
                        )
        laws = (len(law.modes()) for s in learned.subspaces for law in s.interpolants.values())
        learned.aside |= max([*self._sizes, *laws]) > MOST_MODES
        if not learned.aside and (new or not self._ready):
            self._tabulate()
        return new or learned.aside

    def _is_wet(self, mobility: Array) -> bool:
        low, high = extremes(self.comm, mobility)
        return low > 1e-6 * high

    def _seed(self, u: Array, time: float) -> None:
        """Every direction in which the data acts is there from the start, so none goes unseen."""
        learned, directions, self._rows = self._learned, [u], [np.zeros((0, 0))] * len(self.parts)
        if self.guard is None:
            self._tabulate()
            return
        fields = list(self.problem.split(values := self.to_fine(u)))
        for k, (space, equation) in enumerate(zip(self.spaces, self.equations, strict=True)):
            if len(learned.solvers) == k:
                with self.at(time):
                    mobility, capacity = equation.typical(fields)
                learned.capacities.append(capacity * (not equation.steady))
                slow, quick = 1 / diffusion_time(space.problem), self._shift * capacity / mobility
                learned.shifts.append(slow if equation.steady else quick)
                learned.solvers.append(space.solver(learned.shifts[k]))
            loads = [space.projection.restrict(shape) for shape in equation.shapes]
            loads += list(space.projection.restrict_columns(space.lifting.loads).T)
            units = learned.subspaces[k].coarse[: learned.subspaces[k].lifted]
            loads += [space.stiffness @ unit for unit in units]
            own = [learned.solvers[k].solve(load.copy()) for load in loads]
            for part in [space.from_fine(np.ones(space.problem.owned), time), *own]:
                directions.append(np.zeros(len(u)))
                self.split(directions[-1])[k][:] = part
        self._learn(None, values, *directions)
        # Where u starts at rest, only the data tells how large it is going to be.
        level = all(
            np.ptp(extremes(self.comm, row)) <= 1e-6 * largest(self.comm, row) for row in fields
        )
        for peak in [time, *self.events.peaks[:3]] * level:
            errors = self._corrections(Stage(1.0, peak, None), values)[1]
            learned.largest = np.maximum(learned.largest, errors / FADED).tolist()

    def _tabulate(self) -> None:
        self._ready, self._reduced = True, Jacobian()
        for subspace, shift in zip(self._learned.subspaces, self._learned.shifts, strict=True):
            subspace.tabulate(self._learned.subspaces, self._probes, shift)

    def _has_spaces_of(self, other: "SampledFields") -> bool:
        pairs = zip(self.spaces, other.spaces, strict=True)
        return self.problem is other.problem and all(a.projection is b.projection for a, b in pairs)
