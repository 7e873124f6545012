"""The distance to the fine solution, from the equation that the error itself obeys.

With r the fine residual of the run's solution u, the error e solves

    M e' + A e = N(u + e) - N(u) + r.

A few digits of u need many steps, but the first digit of e needs few. So the run is cut into
windows, and e takes one SBDF2 step in each, with the mean of r over it.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..offline.coarse_system import CoarseSystem
from ..offline.responses import MANY_STEPS, step_shift
from ..problem.boundary_terms import Sum
from ..stepping.discretization import Discretization, Stored
from ..stepping.equal import EqualSteps
from ..stepping.events import Events
from ..stepping.fine import DrivenSystem, FineSystem
from ..stepping.integrator import Step, integrate
from ..stepping.schemes import Scheme, Solve, Stage, bent
from ..support.parallel import Array, extremes, largest, total

# Windows in a run, unless the source needs more. They give the error to about a tenth.
WINDOWS = MANY_STEPS
# Where the fine solver iterates, an error is wanted to a digit or two.
LOOSE = 2e-2
# The most that a window times the source's slope may be. Up to these, growth is followed to
# a few per cent a window, and SBDF2 is stable under decay.
MOST_GROWTH, MOST_DECAY = 0.65, 1.3
# A window costs about this many fine steps. Where it would hold fewer, the fine run is cheaper.
WINDOW_COST = 3
# Windows miss an event if the data leaves their chord by this share of its range. It lets a
# sine have four a period.
MISSED = 0.15


def _bdf2(solve: Solve, past: Sequence[Array], time: float, step: float) -> Array:
    return solve(Stage(2 * step / 3, time + step, past[0] + (past[0] - past[1]) / 3))


def _follows(events: Events, end: float, length: float) -> bool:
    """Whether steps of this length resolve the data, with a factor of two to spare."""
    for start, stop in pairwise([0.0, *events.jumps, end]):
        times = np.linspace(start, stop, max(round((stop - start) / length / 2), 1) + 1)
        if stop - start < 2 * length or events.unseen(times) > MISSED:
            return False
    return True


class ErrorEquation:
    """Follows a multiscale run, step by step.

    Args:
        system: That of the run.
        coupled: Whether the source acts on the error, so that its growth is followed too.

    Attributes:
        lost: Whether coupled windows would be too short to pay, so that only a fine run can tell.
    """

    # Sums over the open window: of the changes, and of the states and the data times the steps.
    _changes: Array | float
    _states: Array | float
    _forcings: Array | float

    def __init__(self, system: Discretization, coupled: bool) -> None:
        setting, problem = system.setting, system.problem
        self._run, self._problem, self._end = system, problem, setting.duration
        self._fine, self._driven = FineSystem(setting), DrivenSystem(setting, WINDOWS, LOOSE)
        self._coupled = coupled and system.reacts
        self._zero = self._pending = np.zeros(problem.owned)
        self._reaction: Array | None = None  # the source less the data, at the last window's end
        self._start = self._zero  # that of the last window's stage
        self._since, self._familiar = 0.0, (0.0, 0.0)
        self._load = Sum(problem.boundary.loading, problem.boundary.loaded, self._end)
        self._forget_sums()
        self._windows, count = WINDOWS, math.inf if setting.steps.adaptive else setting.steps.count
        # A source that moves is somewhere else in every step.
        self.lost = coupled and (count < WINDOW_COST * WINDOWS or problem.source.moves)
        self._shortens, self._step = coupled, Step(0, (0.0, 0.0), (self._zero,) * 2)

    @property
    def error(self) -> Array:
        """The fine solution less the run's, at the end of the last window."""
        return self._step.states[0]

    def start(self, values: Array) -> None:
        """The run starts from this fine function."""
        problem, setting, initial = self._problem, self._run.setting, self._run.setting.start.values
        self._start = self._free(initial - values)
        self._step = self._step._replace(states=(self._start,) * 2)
        if self._run.reacts and not self.lost:
            nudge = np.full(len(initial), 1e-6 * (largest(problem.comm, initial) or 1.0))
            before, after = (self._fine.source(initial + k * nudge, 0.0) for k in (0, 1))
            self._familiar = extremes(problem.comm, initial)
            excess = max(self._excesses(initial, nudge, after - before))
            if not self._coupled:  # so fast a source would long have erased what the windows keep
                self.lost = excess > 1
                return
            # None is closed yet, so any number will do. A round one lets runs share a solver.
            self._divide(4 * math.ceil(WINDOWS / 4 * min(max(excess, 1), 1e12)), 0.0)
        # The forcing is summed step by step. Any other change with time is only sampled.
        if self._shortens and setting.events.revives:
            while not (self.lost or _follows(setting.events, self._end, self._length)):
                self._divide(2 * self._windows, self._end / setting.steps.count)
        if not self.lost:  # its set-up needs most memory, so it comes before the run's factors
            self._driven.solver(self.shift)

    def observe(self, step: Step) -> None:
        if self.lost:
            return
        stage, u, _ = step.stages[-1]
        if self._run.leftover is not None:
            self._pending = self._pending + step.length * self._run.leftover
        else:
            self._states = self._states + step.length * u
            if self._problem.boundary.timed:  # else the changes lie within the space
                self._changes = self._changes + (step.states[0] - step.states[1])
            if self._run.events.timed:
                self._forcings = self._forcings + step.length * self._forcing(stage)
        if (count := self._reached(step.time) - self._step.number) > 0:
            with np.errstate(over="ignore", invalid="ignore"):
                self._close(step, count)

    def at(self, stage: Stage, u: Array, residual: Array) -> Array:
        """The error at the run's latest step, whose last stage leaves this fine `residual` at `u`.

        Where diffusion is fast, the error follows that residual and not its mean.
        """
        if self._coupled:
            at = (u if stage.at is None else stage.at) + self.error
            residual = self._fine.residual(
                stage, u, self._fine.source(at, stage.when, stage.window)
            )
        self._driven.force = residual
        return self._driven.response(self.shift, self._start)

    def save(self, stored: Stored) -> None:
        if not self.lost:
            windows = {"length": self._length, "since": self._since, "familiar": self._familiar}
            stored.meta["windows"] = windows
            vectors = *self._step.states[:2], self._start, self._pending + self._summed()
            stored.nodal["errors"] = np.column_stack(
                [*vectors, *([] if self._reaction is None else [self._reaction])]
            )

    def resume(self, stored: Stored) -> None:
        """The run's end may have moved. Without the error so far, a coupled one is lost."""
        windows, self._since = stored.meta.get("windows"), stored.meta["time"]
        self.lost = self._shortens and windows is None
        states = self._step.states
        if windows:
            self._since, self._familiar = windows["since"], windows["familiar"]
            self._windows = max(math.ceil(self._end / windows["length"] - 1e-6), WINDOWS)
            columns = np.ascontiguousarray(stored.nodal["errors"].T)
            states, (self._start, self._pending, *rest) = tuple(columns[:2]), columns[2:]
            self._reaction = rest[0] if rest else None
        time = self._reached(self._since) * self._length
        self._step = Step(self._reached(self._since), (time, time - self._length), states)

    @property
    def _length(self) -> float:
        return self._end / self._windows

    @property
    def closed(self) -> int:
        """How many windows are."""
        return self._step.number

    @property
    def shift(self) -> float:
        return step_shift(self._end, self._windows)

    def _reached(self, time: float) -> int:
        return math.floor(time / self._length + 1e-6)

    def _close(self, step: Step, count: int) -> None:
        """End the open window. A long step of the run may span `count` of them."""
        (stage, u, _), elapsed, first = step.stages[-1], step.time - self._since, not self._since
        at = (
            self._run.to_fine(u if stage.at is None else stage.at)
            if self._run.reacts
            else self._zero
        )
        self._fine.begin_step(step.length)

        def source(error: Array) -> Array:
            return self._fine.source(at + error if self._coupled else at, stage.when, stage.window)

        if first and self._coupled:
            relaxed = self._relaxed(step.length if stage.at is stage.start else 0.0)
            self._step = self._step._replace(states=(relaxed, relaxed))
        reaction = source(guess := self._guess())
        checks = self._coupled and not first and self._is_unfamiliar(at)
        # The run's steps end a little off the windows' ends, and r keeps its integral all the same.
        share = elapsed / self._length / count
        uneven = self._coupled and abs(share - 1) > 1e-9
        plain = source(self._zero) if checks or uneven else reaction
        if checks and (excess := max(rates := self._excesses(at, guess, reaction - plain))) > 1:
            parts = 2 ** math.ceil(math.log2(min(excess, 1e12)))
            self._divide(parts * self._windows, step.length)
            # The parts all take the slope at the window's end, which fast growth does not forgive.
            self.lost = self.lost or rates[0] > 2
            if self.lost:
                return
            count, reaction = count * parts, source(self._guess())
        force = share * self._mean_force(elapsed, stage, u, reaction)
        if uneven:  # the source must act on the error just as long as diffusion does
            force += (1 - share) * (reaction - plain)
        steps = integrate(
            self._driven, Scheme(_bdf2), EqualSteps(self._length, self._end), self._step
        )
        for k in range(count):
            later = source(self._guess()) - reaction if k and self._coupled else 0.0
            self._driven.force = force + later
            self._step = next(steps)
        self._since, start = step.time, self._step.stages[-1].stage.start
        assert start is not None
        self._start = start

    def _relaxed(self, lag: float) -> Array:
        """The initial error, once diffusion has erased what it can at once.

        That part has no time to grow, but the source acts on it while it lasts, and a scheme that
        takes the source at the old state does so for the `lag` of a step.
        """
        problem, initial, driven = self._problem, self._run.setting.start.values, self._driven
        rate, driven.force = self.shift, 0.0
        kept = driven.response(rate, self.error)
        erased = self.error - kept
        along, size = total(problem.comm, np.array([kept, erased]) @ (problem.mass @ erased))
        if not size > 0:
            return kept
        # It lasts for about kept / (rate erased). The source is taken once half of it is gone.
        whole, half, none = (self._fine.source(initial - k * erased, 0.0) for k in (0, 0.5, 1))
        driven.force = rate * lag * (whole - none) + 2 * min(along / size, 1.0) * (half - none)
        return kept + driven.response(rate)

    def _guess(self) -> Array:
        """The error at a window's end."""
        return bent(*self._step.states[:2])

    def _mean_force(self, elapsed: float, stage: Stage, u: Array, reaction: Array) -> Array:
        """That over the window which this stage ends. `reaction` is its source."""
        run, mean, self._pending = self._run, self._pending / elapsed, self._zero
        if run.leftover is not None:
            return mean + self._fine.residual(stage, u, reaction) - run.leftover
        assert isinstance(run, CoarseSystem)
        sampled = reaction + self._fine.load(stage.time, stage.window)
        if run.events.timed:
            sampled -= self._spread(self._forcing(stage))
        mean += self._summed() / elapsed
        mean += sampled if self._reaction is None else (sampled + self._reaction) / 2
        self._reaction = sampled
        self._forget_sums()
        # The trapezoid's own error lies mostly within the space. There the run leaves no residual
        # but DEIM's, so the latest force serves.
        seen = run.residual(stage, u, run.projection.restrict(reaction - mean))
        return mean + self._problem.mass @ run.projection.prolong(run.mass_solver.solve(seen))

    def _summed(self) -> Array:
        """What the open window's sums add to the force's integral, on the fine grid."""
        run, problem, force = self._run, self._problem, self._zero
        if isinstance(self._states, np.ndarray):
            force = -problem.outflow(run.to_fine(self._states))
        if isinstance(self._changes, np.ndarray):
            force -= problem.mass @ run.to_fine(self._changes)
        if isinstance(self._forcings, np.ndarray):
            force += self._spread(self._forcings)
        return force

    def _forget_sums(self) -> None:
        self._states = self._changes = self._forcings = 0.0

    def _forcing(self, stage: Stage) -> Array:
        """The data of a stage, in short: the load at the loaded nodes, then the amplitudes."""
        source, load = self._problem.source, self._load(stage.time, stage.window)
        if not (source.depends_on_time and source.forcing):
            return load
        with source.averaged(stage.window):
            return np.concatenate([load, source.amplitudes(stage.when)])

    def _spread(self, forcing: Array) -> Array:
        """The fine vector for such data."""
        loaded = self._problem.boundary.loaded
        load, amplitudes = np.split(forcing, [len(loaded)])
        vector = amplitudes @ self._shapes if len(amplitudes) else self._zero.copy()
        vector[loaded] += load
        return vector

    @cached_property
    def _shapes(self) -> Array:
        return self._problem.source.shapes()

    def _is_unfamiliar(self, u: Array) -> bool:
        """Whether the source's slope may be new. Finding it costs an assembly."""
        (low, high), (least, most) = extremes(self._problem.comm, u), self._familiar
        margin = (most - least) / 20
        within = least - margin <= low and high <= most + margin
        if within and self._step.number % 4 and not self._run.events.revives:
            return False
        self._familiar = min(low, least), max(high, most)
        return True

    def _excesses(self, u: Array, change: Array, gain: Array) -> tuple[float, float]:
        """How many times too long the windows are for growth, and for decay.

        The source gains `gain` from this `change` of u.
        """
        problem = self._problem
        # A change that is lost in the round-off of u tells nothing.
        size = problem.mass @ (abs(change) + 1e-10 * largest(problem.comm, u)) + 1e-300
        slopes = self._free(np.sign(problem.mass @ change) * gain / size)
        growth, decay = (largest(problem.comm, s.clip(min=0)) for s in (slopes, -slopes))
        return self._length * growth / MOST_GROWTH, self._length * decay / MOST_DECAY

    def _divide(self, windows: int, step: float) -> None:
        """Take this many windows in all, unless they would hold too few such steps."""
        steps, last, old = self._run.setting.steps, self._step, self._length
        if windows != self._windows:
            self._windows, self._driven.solvers = windows, {}
        times = last.time, last.time - self._length
        earlier = last._replace(times=(last.time, last.time - old)).at(times[1], 2)
        self._step = Step(self._reached(last.time), times, (self.error, earlier))
        shortest = step if steps.adaptive else self._end / steps.count
        self.lost = windows > 1e12 or self._length < WINDOW_COST * shortest

    def _free(self, vector: Array) -> Array:
        vector = vector.copy()
        vector[self._problem.boundary.fixed] = 0.0
        return vector
