"""The distance to the fine solution, from the equation that the error itself obeys.

With r the fine residual of the run's solution u, the error e solves

    M e' + A e = N(u + e) - N(u) + r.

A few digits of u need many steps, but the first digit of e needs few. So the run is cut into
windows, and e takes one SBDF2 step in each, with the mean of r over it.
"""

import math
from functools import cache, cached_property, partial

import numpy as np

from ..offline.responses import MANY_STEPS, step_shift
from ..problem.boundary_terms import Sum
from ..problem.fine_solver import FineSolver, shifted_solver
from ..stepping.coarse_space import CoarseSpace
from ..stepping.control import Step
from ..stepping.fine_space import FineSpace
from ..stepping.schemes import Stage
from ..stepping.space import Space, Stored
from ..support.errors import SolverError
from ..support.parallel import Array, extremes, largest, total
from .companion import follows
from .response import LOOSE

# Windows in a run, unless the source needs more. They give the error to about a tenth.
WINDOWS = MANY_STEPS
# The most that a window times the source's slope may be. Up to these, growth is followed to
# a few per cent a window, and SBDF2 is stable under decay.
MOST_GROWTH, MOST_DECAY = 0.65, 1.3
# A window costs about this many fine steps. Where it would hold fewer, the fine run is cheaper.
WINDOW_COST = 3
# The slope is found in every fourth window, and once u leaves its known range by this share.
FAMILIAR = 0.05
VECTORS = ("error", "earlier", "pending", "reaction")


class PropagatedError:
    """Follows a multiscale run, step by step.

    Attributes:
        error: The fine solution less the run's, as of the last window.
        lost: Whether windows would be too short to pay, so that only a fine run can tell.
    """

    def __init__(self, space: Space) -> None:
        self._space, self._problem, self._fine = space, space.problem, FineSpace(space.setting)
        self._windows, self._closed, self._since, self._taken = WINDOWS, 0, 0.0, 0
        self._zero = zero = np.zeros(space.problem.owned)
        self.error = self.earlier = self.pending = self.reaction = zero
        # Sums over the open window, of the changes, and of the states and the data times the steps.
        self._states: Array | float = 0.0
        self._changes: Array | float = 0.0
        self._forcings: Array | float = 0.0
        self._summed = 0.0  # the time that those sums cover
        boundary = space.problem.boundary
        self._load = Sum(boundary.loading, boundary.loaded, space.setting.duration)
        self._solver: FineSolver | None = None
        self._timed = space.problem.source.depends_on_time or space.problem.boundary.timed
        self._familiar = 0.0, 0.0
        self._slope_is_timed = bool(space.problem.source.signals(forcing=False))
        steps = space.setting.steps
        few = not steps.adaptive and steps.count < WINDOW_COST * WINDOWS
        # A source that moves is somewhere else in every step.
        self.lost = few or space.problem.source.moves

    def start(self, values: Array) -> None:
        """The run starts from this fine function."""
        initial = self._space.setting.start.values
        self.error = self.earlier = self._free(initial - values)
        if self._problem.source.depends_on_u and not self.lost:
            nudge = np.full(len(initial), 1e-6 * (largest(self._problem.comm, initial) or 1.0))
            before, after = (self._fine.source(initial + k * nudge, 0.0) for k in (0, 1))
            self._familiar = extremes(self._problem.comm, initial)
            excess = max(self._excesses(initial, nudge, after - before))
            # None is closed yet, so any number will do. A round one lets runs share a solver.
            self._divide(4 * math.ceil(WINDOWS / 4 * min(max(excess, 1), 1e12)), 0.0)
        source, end = self._problem.source, self._space.setting.duration
        # The forcing is summed step by step. Any other change with time is only sampled.
        if len(source.signals()) > sum(bool(term.amplitude) for term in source.forcing):
            events = self._space.setting.events
            while not (self.lost or follows(events, end, end / self._windows)):
                self._shorten(2.0, end / self._space.setting.steps.count)
        if not self.lost:  # its set-up needs most memory, so it comes before the run's factors
            try:
                self._window_solver()
            except SolverError:
                self.lost = True

    def observe(self, step: Step, last: bool) -> None:
        if self.lost or step.solved is None:
            return
        space, (stage, u) = self._space, step.solved
        if space.leftover is not None:
            self.pending = self.pending + step.length / stage.weight * space.leftover
        else:
            self._states = self._states + step.length * u
            self._changes = self._changes + (step.past[0] - step.past[1])
            self._summed += step.length
            if self._timed:
                self._forcings = self._forcings + step.length * self._forcing(stage)
        reached = math.floor(self._windows * step.time / space.setting.duration + 1e-6)
        if reached > self._closed:
            try:
                with np.errstate(over="ignore", invalid="ignore"):
                    self._close(step, reached - self._closed, last)
            except SolverError:  # the fine solver may not fit, and the run is worth keeping
                self.lost = True

    def save(self, stored: Stored) -> None:
        self.pending = self.pending + self._collected()
        length = self._space.setting.duration / self._windows
        stored.meta["windows"] = length, self._since, self._taken, self.lost, self._familiar
        stored.nodal |= {f"estimate {name}": getattr(self, name) for name in VECTORS}

    def resume(self, stored: Stored) -> None:
        """A checkpoint with no error in it leaves it lost. The run's end may have moved."""
        if "windows" not in stored.meta:
            self.lost = True
            return
        duration = self._space.setting.duration
        length, self._since, self._taken, self.lost, self._familiar = stored.meta["windows"]
        self._windows = max(math.ceil(duration / length - 1e-6), WINDOWS)
        self._closed = math.floor(self._windows * self._since / duration + 1e-6)
        for name in VECTORS:
            setattr(self, name, stored.nodal[f"estimate {name}"])

    def _close(self, step: Step, count: int, last: bool) -> None:
        """End the open window. A long step of the run may span `count` of them."""
        assert step.solved is not None
        space, problem, duration = self._space, self._problem, self._space.setting.duration
        (stage, u), elapsed = step.solved, step.time - self._since
        at = space.to_fine(u if stage.at is None else stage.at)
        problem.source.set_step(step.length)

        def source(error: Array) -> Array:
            """N(u + error), in this step."""
            return self._fine.source(at + error, stage.when, stage.window)

        without_error = cache(partial(source, self._zero))
        if not self._taken and problem.source.depends_on_u:
            self.error = self.earlier = self._relaxed(step.length if stage.at is stage.start else 0)
        reaction = source(guess := self._guess())
        if problem.source.depends_on_u and self._taken and self._is_unfamiliar(at):
            growth, decay = self._excesses(at, guess, reaction - without_error())
            parts = self._shorten(max(growth, decay), step.length)
            # The parts all take the slope at the window's end, which fast growth does not forgive.
            self.lost = self.lost or growth > 2
            if self.lost:
                return
            if parts > 1:
                count, reaction = count * parts, source(self._guess())
        # The run's steps end a little off the windows' ends, and r keeps its integral all the same.
        share = elapsed * self._windows / count / duration
        mean, seen = (share * part for part in self._mean_force(elapsed, stage, u, reaction))
        if problem.source.depends_on_u and abs(share - 1) > 1e-9:
            # The source must act on the error just as long as diffusion does, which it may balance.
            mean += (1 - share) * (reaction - without_error())
        rate = step_shift(duration, self._windows)
        for k in range(count):
            right = problem.mass @ (rate / 3 * (4 * self.error - self.earlier) + seen) + mean
            if k and problem.source.depends_on_u:
                right += source(self._guess()) - reaction
            self.earlier, self.error = self.error, self._solve(right)
            self._taken += 1
        self._closed, self._since = self._closed + count, step.time
        self.lost = not largest(problem.comm, self.error) < np.inf
        if last:
            # Where diffusion is fast, the error follows the latest residual and not the mean.
            self.error = self.error + self._solve(
                self._force(stage, u, reaction) - mean - problem.mass @ seen
            )

    def _relaxed(self, lag: float) -> Array:
        """The initial error, once diffusion has erased what it can at once.

        That part has no time to grow, but the source acts on it while it lasts, and a scheme that
        takes the source at the old state does so for the `lag` of a step.
        """
        problem, setting = self._problem, self._space.setting
        rate, initial = step_shift(setting.duration, self._windows), setting.start.values
        kept = self._solve(rate * (problem.mass @ self.error))
        erased = self.error - kept
        along, size = total(problem.comm, np.array([kept, erased]) @ (problem.mass @ erased))
        if not size > 0:
            return kept
        # It lasts for about kept / (rate erased). The source is taken once half of it is gone.
        whole, half, none = (self._fine.source(initial - k * erased, 0.0) for k in (0, 0.5, 1))
        lasting = 2 * min(along / size, 1.0) * (half - none)
        return kept + self._solve(rate * lag * (whole - none) + lasting)

    def _solve(self, right: Array) -> Array:
        return self._window_solver().solve(right, LOOSE)

    def _window_solver(self) -> FineSolver:
        rate = step_shift(self._space.setting.duration, self._windows)
        self._solver = self._solver or shifted_solver(self._problem, rate, self._windows)
        return self._solver

    def _guess(self) -> Array:
        """The error at a window's end.

        A straight line falls short of any exponential, which adds up over the windows. So a slow
        change goes on as a geometric series. A fast one goes on at as little as half that bend,
        which offsets the excess of the step itself.
        """
        change = self.error - self.earlier
        growth = np.divide(change, self.earlier, out=np.zeros(len(change)), where=self.earlier != 0)
        growth.clip(-1, 1, out=growth)
        change *= 1 + growth / (1 + abs(growth))
        return self.error + change

    def _force(self, stage: Stage, u: Array, reaction: Array) -> Array:
        """The right-hand side in one stage, whose source is `reaction`."""
        to_fine = self._space.to_fine
        return self._fine.residual(stage.mapped(to_fine), to_fine(u), reaction) / stage.weight

    def _mean_force(
        self, elapsed: float, stage: Stage, u: Array, reaction: Array
    ) -> tuple[Array, Array]:
        """Its mean over the window that this stage ends: a load, plus M times a function."""
        space, mean, self.pending = self._space, self.pending / elapsed, self._zero
        if space.leftover is not None:
            return mean + self._force(
                stage, u, reaction
            ) - space.leftover / stage.weight, self._zero
        assert isinstance(space, CoarseSpace) and stage.start is not None
        now = (
            reaction + self._fine.load(stage.time, stage.window)
            if self._fine.inhomogeneous
            else reaction
        )
        reaction = now - self._spread(self._forcing(stage)) if self._timed else now
        mean += (reaction + self.reaction) / 2 if self._taken else reaction
        self.reaction = reaction
        # The trapezoid's own error lies mostly within the space. There the run leaves no residual
        # but DEIM's, so the latest force serves. It differs from the mean by these three terms,
        # of which the coarse matrices take two: those are changes, with no offset to round.
        load, stored = now - mean, (stage.start - u) / stage.weight
        flowing = (self._summed * u - self._states) / elapsed
        if self._problem.boundary.timed:
            stored += self._changes / elapsed
        if self._timed:
            load -= self._spread(np.asarray(self._forcings)) / elapsed
        if (rest := 1 - self._summed / elapsed) > 1e-9:  # a checkpoint has collected earlier sums
            load -= rest * self._problem.outflow(space.to_fine(u))
        return mean + self._collected() / elapsed, space.visible(load, stored, flowing)

    def _is_unfamiliar(self, u: Array) -> bool:
        """Whether the source's slope may be new. Finding it costs an assembly."""
        (low, high), (least, most) = extremes(self._problem.comm, u), self._familiar
        margin = FAMILIAR * (most - least)
        within = least - margin <= low and high <= most + margin
        if within and self._taken % 4 and not self._slope_is_timed:
            return False
        self._familiar = min(low, least), max(high, most)
        return True

    def _collected(self) -> Array:
        """What the sums add to the force's integral, on the fine grid. They start anew."""
        space, problem, force = self._space, self._problem, self._zero
        if isinstance(self._states, np.ndarray) and isinstance(self._changes, np.ndarray):
            force = -problem.outflow(space.to_fine(self._states))
            if problem.boundary.timed:  # else the changes lie within the space
                force -= problem.mass @ space.to_fine(self._changes)
        if isinstance(self._forcings, np.ndarray):
            force += self._spread(self._forcings)
        self._states = self._changes = self._forcings = self._summed = 0.0
        return force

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

    def _excesses(self, u: Array, change: Array, gain: Array) -> tuple[float, float]:
        """How many times too long the windows are for growth, and for decay.

        The source gains `gain` from this `change` of u.
        """
        problem, length = self._problem, self._space.setting.duration / self._windows
        # A change that is lost in the round-off of u tells nothing.
        size = problem.mass @ (abs(change) + 1e-10 * largest(problem.comm, u)) + 1e-300
        slopes = self._free(np.sign(problem.mass @ change) * gain / size)
        growth, decay = (largest(problem.comm, s.clip(min=0)) for s in (slopes, -slopes))
        return length * growth / MOST_GROWTH, length * decay / MOST_DECAY

    def _shorten(self, excess: float, step: float) -> int:
        """Cut each window into as many parts as it needs, and return that number."""
        if excess <= 1:
            return 1
        factor = 2 ** math.ceil(math.log2(min(excess, 1e12)))
        self._closed *= factor
        self.earlier = self.error + (self.earlier - self.error) / factor
        self._divide(factor * self._windows, step)
        return factor

    def _divide(self, windows: int, step: float) -> None:
        """Take this many windows in all, unless they would hold too few such steps."""
        setting, self._windows, self._solver = self._space.setting, windows, None
        shortest = step if setting.steps.adaptive else setting.duration / setting.steps.count
        self.lost = windows > 1e12 or setting.duration / windows < WINDOW_COST * shortest

    def _free(self, vector: Array) -> Array:
        vector = vector.copy()
        vector[self._problem.boundary.fixed] = 0.0
        return vector
