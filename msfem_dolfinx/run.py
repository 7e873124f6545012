"""One run: the time loop, with its reports, its reference and its checkpoints."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any, Protocol

import numpy as np
from dolfinx import fem

from .deim.space import DeimSpace
from .errors import InputError
from .norms import Errors, errors_between
from .offline.construction import Progress
from .online.estimate import Estimator
from .online.losses import Losses
from .online.space import OnlineSpace
from .parallel import Array, largest
from .results import Level, Report, Solution, State
from .stepping.checks import require_determined, require_stable_start, step_warning
from .stepping.fine import FineSpace
from .stepping.loop import Step, march
from .stepping.schemes import STEADY, Scheme
from .stepping.space import Space

# Residuals that may wait for the estimator. Each is a fine vector.
BATCH = 16
# The step is checked against the source's rates whenever u has grown by this factor.
GROWTH = 8.0


class Keeper(Protocol):
    """Where a run's state is kept: a dict with `meta`, `shared` and `nodal`."""

    every: int | None

    def load(self) -> dict[str, Any] | None: ...

    def save(self, state: dict[str, Any]) -> None: ...


class Trajectory:
    """The steps of one space, timed apart from whatever is done between them."""

    def __init__(self, space: Space, scheme: Scheme, past: list[Array], index: int = 0) -> None:
        self.space, self.seconds = space, {"setup": 0.0, "stepping": 0.0}
        times = space.setting.times
        with self.timing("stepping"):
            self.past = tuple(space.from_fine(u, times[index - k]) for k, u in enumerate(past))
        self.index, self._steps = index, march(space, scheme, self.past, index)

    def advance(self) -> Step:
        began, factoring = time.perf_counter(), self.space.setup_seconds
        step = next(self._steps)
        factoring = self.space.setup_seconds - factoring
        self.seconds["setup"] += factoring
        self.seconds["stepping"] += time.perf_counter() - began - factoring
        self.index, self.past = step.number, step.past
        return step

    @contextmanager
    def timing(self, name: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - began


class Run:
    """Steps a space to the end, and gathers the `Solution`."""

    def __init__(
        self,
        space: Space,
        scheme: Scheme,
        estimator: Estimator | None,
        reference: bool,
        keeper: Keeper | None = None,
    ) -> None:
        self._space, self._scheme, self._estimator, self._keeper = space, scheme, estimator, keeper
        self._setting, self._problem = space.setting, space.problem
        self._fine = FineSpace(space.setting)
        self._history: list[Report] = []
        began = time.perf_counter()
        initial = self._problem.initial_values()
        self._step_warning = require_stable_start(self._setting, scheme, initial)
        setup = time.perf_counter() - began
        stored = keeper.load() if keeper else None
        self._own = self._resumed(stored) if stored else Trajectory(space, scheme, [initial])
        self._own.seconds["setup"] += setup
        self._smallest, self._losses = largest(space.comm, self._own.past[0]), None
        if estimator and scheme is not STEADY:
            with self._own.timing("estimate"):
                if stored:
                    self._losses = Losses(space, stored["nodal"]["lost"], stored["meta"]["peak"])
                else:
                    lost = self._problem.mass @ (initial - space.to_fine(self._own.past[0]))
                    self._losses = Losses(space, lost, self._smallest)
        self._reference = Trajectory(self._fine, scheme, [initial]) if reference else None

    def finish(
        self, reports: int, watch: Callable[[State], object] | None, progress: Progress | None
    ) -> Solution:
        own, space, keeper = self._own, self._space, self._keeper
        last = len(self._setting.times) - 1
        reported = {-(-last * k // min(reports, last)) for k in range(1, min(reports, last) + 1)}
        function = fem.Function(self._problem.V, name="u") if watch else None
        if watch:
            watch = self._guarded(watch)
        if watch and own.index == 0 and self._scheme is not STEADY:
            watch(State(space, 0, own.past[0], function))
        while own.index < last:
            step = own.advance()
            self._observe(step)
            if step.number in reported:
                self._report(step)
            if watch:
                watch(State(space, step.number, step.past[0], function))
            if keeper and keeper.every and (step.number % keeper.every == 0 or step.number == last):
                self._save(keeper)
            if progress:
                progress("stepping", step.number, last)
        self._fill_estimates()
        return self._solution()

    def _guarded(self, watch: Callable[[State], object]) -> Callable[[State], None]:
        """Refuse data that `watch` changes: much is assembled once, and would go stale."""
        problem, last = self._problem, len(self._setting.times) - 1
        data = problem.data()

        def guarded(state: State) -> None:
            watch(state)
            # Looking costs as much as a fine step may, so it is done ever more rarely.
            if state.step < last and (state.step.bit_count() == 1 or state.step == last - 1):
                changed = not np.array_equal(problem.data(), data, equal_nan=True)
                if problem.comm.allreduce(changed):
                    raise InputError(
                        "`watch` changed the source or the boundary data, which a run does not "
                        "follow: write them as functions of t"
                    )

        return guarded

    def _observe(self, step: Step) -> None:
        """Look, at little cost, for what may come and go between two reports."""
        space = self._space
        size = largest(space.comm, step.past[0])
        if size > GROWTH * self._smallest > 0:
            with self._own.timing("estimate"):
                self._check_step(space.to_fine(step.past[0]), step)
            self._smallest = size
        self._smallest = min(size, self._smallest) or size
        if self._losses:
            self._losses.observe(step, size)

    def _report(self, step: Step) -> None:
        space, now = self._space, float(self._setting.times[step.number])
        report = Report(0 if self._scheme is STEADY else step.number, now, space.dofs)
        with self._own.timing("estimate"):
            u = space.to_fine(step.past[0])
            # Beside sampled steps even this is costly, so there it waits for the end.
            if not isinstance(space, DeimSpace) or now == self._setting.duration:
                self._check_step(u, step)
            if self._scheme is STEADY:
                require_determined(self._fine, u)
            if self._estimator:
                solution = u if step.solution is step.past[0] else space.to_fine(step.solution)
                stage = step.stage.mapped(space.to_fine)
                report.indicator = self._estimator.add(self._fine, stage, solution, self._losses)
        if isinstance(space, OnlineSpace):
            report.indicator = space.levels[-1].indicator
        report.errors = self._errors(u)
        self._history.append(report)
        if self._estimator and len(self._estimator.waiting) >= BATCH:
            self._fill_estimates()

    def _check_step(self, u: Array, step: Step) -> None:
        now = float(self._setting.times[step.number])
        self._step_warning = self._step_warning or step_warning(self._setting, self._scheme, u, now)

    def _errors(self, u: Array) -> Errors | None:
        if self._reference is None:
            return None
        while self._reference.index < self._own.index:
            self._reference.advance()
        return errors_between(self._problem, u, self._reference.past[0])

    def _fill_estimates(self) -> None:
        with self._own.timing("estimate"):
            estimates = self._estimator.flush() if self._estimator else []
        for report, estimate in zip(self._history[::-1], estimates[::-1], strict=False):
            report.estimate = estimate

    def _solution(self) -> Solution:
        own, space = self._own, self._space
        values = space.to_fine(own.past[0])
        warnings = [self._step_warning] if self._step_warning else []
        result = Solution(self._problem, values, self._history, own.seconds)
        result.warnings = warnings + space.warnings()
        if self._reference:
            if self._reference.index < own.index:  # the run was resumed at its end
                self._history[-1].errors = self._errors(values)
            end = Report(result.steps, self._history[-1].time, self._problem.dofs)
            fine = self._reference
            result.reference = Solution(self._problem, fine.past[0], [end], fine.seconds)
        if isinstance(space, DeimSpace):
            result.deim = space.report()
        if isinstance(space, OnlineSpace):
            result.enriched = space.enriched
            result.levels = [
                Level(
                    level.dofs, level.indicator, None if level.u is None else self._errors(level.u)
                )
                for level in space.levels
            ]
        return result

    def _save(self, keeper: Keeper) -> None:
        self._fill_estimates()
        own, state = self._own, self._space.state()
        # Fine values do not depend on how the basis is numbered or scaled.
        state["nodal"] |= {f"u{k}": self._space.to_fine(u) for k, u in enumerate(own.past)}
        if self._losses:
            state["nodal"]["lost"] = self._losses.total(self._fine)
        state["meta"] = {
            "step": own.index,
            "time": float(self._setting.times[own.index]),
            "history": [asdict(report) for report in self._history],
            "seconds": own.seconds,
            "peak": self._losses and self._losses.peak,
            "step_warning": self._step_warning,
            "space": state["meta"],
        }
        keeper.save(state)

    def _resumed(self, state: dict[str, Any]) -> Trajectory:
        meta, nodal = state["meta"], state["nodal"]
        self._space.resume(meta["space"], state["shared"], nodal)
        self._history = [
            Report(**{**row, "errors": row["errors"] and Errors(*row["errors"])})
            for row in meta["history"]
        ]
        self._step_warning = meta["step_warning"]
        past = [nodal[name] for name in ("u0", "u1", "u2") if name in nodal]
        trajectory = Trajectory(self._space, self._scheme, past, meta["step"])
        trajectory.seconds = meta["seconds"]
        return trajectory
