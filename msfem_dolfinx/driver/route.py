"""Solving to an accuracy: what to try first, and what to change where that falls short."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

from ..deim.options import Deim
from ..offline.basis import Basis
from ..offline.construction import Progress
from ..online.options import Online
from ..problem.problem import Problem
from ..stepping.discretization import Discretization
from ..stepping.setting import Setting
from ..stepping.stability import conservation_warning, round_off_warning
from ..support.arguments import fraction
from ..support.errors import InputError, SolverError
from ..support.limits import MAX_STEPS
from ..support.stopwatch import Stopwatch
from .build import build_basis
from .forecast import BasisPays, Forecast
from .improve import improve_basis
from .observers import Observer
from .reduction import Reduction
from .solution import Route, Solution
from .timing import LEAST_TIME_TOLERANCE, ROUGH_TOLERANCE, Timing

# The share of the accuracy that the steps, and the space, each aim at.
AIM = 0.3
# A part is mended if it takes over its half. Once the larger is, there is more room for the other.
HALF, ROOM = 0.5, 0.65
# DEIM and enrichment leave errors of up to a few times their tolerances.
DEIM_SHARE, ONLINE_SHARE = 0.05, 0.01
# DEIM that keeps all it learns serves the run that checks the steps at no further assembly.
DEIM_MODES = 160
# Under this, round-off and not the tolerance decides the error.
LEAST_ONLINE_TOLERANCE = 1e-10
# One change makes steps at most this many times shorter.
MOST_REFINEMENT = 16
MOST_RUNS = 8
# A front magnifies the steps' errors. So a run that cannot start over takes a tolerance
# that is this many times lower.
CAUTION = 20
# In a basis, twice the steps cost less than the fine work of a second run. There the tolerance
# starts this many times lower again.
IN_BASIS = 2**3
# Corrected states make a basis up to about this many times better.
IMPROVEMENT = 10


@dataclass
class Search:
    """Runs a problem until its estimate is within `accuracy`. What the user gave stays.

    Attributes:
        reduction: That of the latest run.
        once: Whether only one run may be made.
    """

    problem: Problem
    accuracy: float
    given: Timing
    reduction: Reduction
    clock: Stopwatch
    progress: Progress | None = None
    once: bool = False
    reasons: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.accuracy = accuracy = fraction("accuracy", self.accuracy)
        self._theirs = theirs = self.reduction
        self._forecast: Forecast | None = None
        self._improved, self._deim = False, Deim(DEIM_SHARE * accuracy, max_modes=DEIM_MODES)
        with self.clock("setup"):
            self.steps = self.given.completed(
                self.problem, accuracy / CAUTION if self.once else accuracy
            )
        if theirs.basis and self.given.end and not (theirs.deim or theirs.online):
            self.reduction = replace(theirs, deim=self._deim)
        self._undecided = not (theirs.basis or self.once) and self.given.end is not None

    def solve(self, run: Callable[..., Solution]) -> tuple[Solution, Setting]:
        """The best of the runs that `run(setting, reduction, more=observers)` makes."""
        best: tuple[Solution, Setting, Timing, Reduction] | None = None
        for runs in range(1, MOST_RUNS + 1):
            try:
                with self.clock("setup"):
                    setting = self.steps.setting(self.problem)
                solution = run(setting, self.reduction, more=[self._watch] * self._undecided)
            except BasisPays as forecast:
                self._build(str(forecast))
                continue
            except SolverError:
                if runs < MOST_RUNS and not self.once and self._recover():
                    continue
                if best is None:
                    raise
                break
            if best is None or _error(solution) < _error(best[0]):
                best = solution, setting, self.steps, self.reduction
            if _error(solution) <= self.accuracy or self.once or runs == MOST_RUNS:
                break
            # No step or space lessens round-off, and tighter steps would chase it for ever.
            swamped = not self.problem.laws and (
                conservation_warning(self.problem, setting.duration)
                or round_off_warning(self.problem, solution.values)
            )
            if swamped or not self._refine(solution, setting):
                break
        assert best is not None
        solution, setting, self.steps, self.reduction = best
        solution.route, solution.seconds = self._route(solution, runs), self.clock.seconds
        return solution, setting

    def _watch(self, system: Discretization) -> Observer:
        self._forecast = Forecast(system)
        return self._forecast

    def _build(self, reason: str) -> None:
        problem, self._undecided = self.problem, False
        modes = 8 + 2 * (problem.mesh.topology.dim == 3) + 4 * (self.accuracy < 3e-3)
        try:
            with self.clock("offline"):
                basis = build_basis(
                    problem,
                    None,
                    modes,
                    snapshots="global",
                    end=self.steps.end,
                    progress=self.progress,
                )
                # A rough run costs far less than the estimate that would find the basis wanting.
                basis = self._improve(basis, self.steps.coarsened(), Deim(ROUGH_TOLERANCE))
        except (InputError, SolverError, MemoryError) as error:
            self.reasons.append(f"the fine grid, as no basis could be built: {error}")
            return
        deim, online = self._theirs.asked
        self.reduction = Reduction(basis, deim or self._deim, online)
        self.reasons.append(f"a basis, as {reason}")
        if self.steps.tolerance and not self.given.tolerance:
            self.steps = self.given.completed(problem, self.accuracy / IN_BASIS)

    def _improve(self, basis: Basis, steps: Timing, deim: Deim | None) -> Basis:
        return improve_basis(basis, **steps.arguments(), deim=deim, progress=self.progress)

    def _refine(self, solution: Solution, setting: Setting) -> bool:
        """Change each part that is too large and is ours to change. False if there is none."""
        assert solution.estimates is not None
        parts = zip(*solution.estimates.parts.values(), strict=True)
        space, time = (max(part) / self.accuracy for part in parts)
        mends = [
            (space, partial(self._refine_space, space)),
            (time, partial(self._refine_steps, time, setting.scheme.order)),
        ]
        changed = False
        for excess, mend in sorted(mends, key=lambda pair: -pair[0]):
            if excess > (ROOM if changed else HALF):
                changed = mend() or changed
        return changed

    def _refine_space(self, excess: float) -> bool:
        theirs, ours = self._theirs, self.reduction
        was = f"as the space left {100 * excess * self.accuracy:.2g} %"
        if theirs.basis is None and ours.basis and not self._improved and excess < IMPROVEMENT:
            self._improved = True
            with self.clock("offline"):
                basis = self._improve(ours.basis, self.steps, ours.deim)
            self.reduction = replace(ours, basis=basis)
            self.reasons.append(f"a basis improved by corrected states of the run, {was}")
            return True
        if theirs.basis is None:
            self._give_way(was)
            return True
        goal = ours.online.goal * AIM / excess if ours.online else ONLINE_SHARE * self.accuracy
        if (
            theirs.online
            or goal < LEAST_ONLINE_TOLERANCE
            or (self.problem.cellwise and not self.problem.laws)
        ):
            return False
        self.reduction = replace(theirs, online=Online(tolerance=goal))
        self.reasons.append(f"enrichment to a tolerance of {goal:.2g}, {was}")
        return True

    def _give_way(self, reason: str) -> None:
        self.reduction = Reduction()
        self.reasons.append(f"the fine grid, {reason}")
        if self.steps.tolerance and not self.given.tolerance:
            self.steps = replace(self.steps, tolerance=IN_BASIS * self.steps.tolerance)

    def _refine_steps(self, excess: float, order: int, why: str | None = None) -> bool:
        steps = self.steps
        if self.given.step or self.given.tolerance or steps.end is None:
            return False
        gain = min(excess / AIM, MOST_REFINEMENT**order)
        if steps.tolerance:
            if steps.tolerance <= LEAST_TIME_TOLERANCE:
                return False
            self.steps = replace(steps, tolerance=max(steps.tolerance / gain, LEAST_TIME_TOLERANCE))
        else:
            assert steps.step is not None
            count = math.ceil(steps.end / steps.step * gain ** (1 / order))
            if count > MAX_STEPS:
                return False
            self.steps = replace(steps, step=steps.end / count)
        why = why or f"they left {100 * excess * self.accuracy:.2g} %"
        self.reasons.append(f"shorter steps, as {why}")
        return True

    def _recover(self) -> bool:
        """After a run that failed, undo a choice of ours that may be the cause."""
        if self.reduction.basis and self._theirs.basis is None:
            self._give_way("as the run failed in the basis")
            return True
        if self.reduction.basis and not self.reduction.online:
            return self._refine_space(1 / self.accuracy)
        return not self.steps.tolerance and self._refine_steps(4 * AIM, 1, "the run failed")

    def _route(self, solution: Solution, runs: int) -> Route:
        steps, reduction, reasons = self.steps, self.reduction, self.reasons
        if self._theirs.basis:
            reasons.insert(0, "the basis that was given")
        elif steps.end is None:
            reasons.insert(0, "the fine grid, as a basis costs many solves and one is needed")
        elif self.once:
            reasons.insert(0, "the fine grid, as a run with checkpoints cannot start over")
        elif self._undecided and self._forecast:
            few = f"a basis would not pay for itself in {solution.steps} steps on this grid"
            reasons.insert(0, f"the fine grid, as {self._forecast.obstacle or few}")
        scheme = steps.scheme or "implicit-euler"
        scheme = "error-controlled" if steps.tolerance else scheme
        return Route(
            accuracy=self.accuracy,
            space="multiscale" if reduction.basis else "fine",
            unknowns=solution.dofs,
            scheme="steady"
            if steps.end is None
            else scheme
            if isinstance(scheme, str)
            else "custom",
            step=steps.step,
            time_tolerance=steps.tolerance,
            deim_tolerance=reduction.deim.tolerance if solution.deim and reduction.deim else None,
            online_tolerance=reduction.online.goal if reduction.online else None,
            runs=runs,
            reasons=reasons,
        )


def _error(solution: Solution) -> float:
    assert solution.estimates is not None
    return solution.estimates.worst
