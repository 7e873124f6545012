"""The distance to the fine solution, from the equation that the error itself obeys.

With r the fine residual of the run's solution u, the error e solves

    M e' + A e = N(u + e) - N(u) + r.

A few digits of u need many steps, but the first digit of e needs few. So the run is cut into
windows, and e takes one SBDF2 step in each, with the mean of r over it.
"""

import math
from functools import cached_property

import numpy as np

from ..problem.fine_solver import FineSolver, shifted_solver
from ..stepping.coarse_space import CoarseSpace
from ..stepping.control import Step
from ..stepping.events import Events
from ..stepping.fine_space import FineSpace
from ..stepping.schemes import Stage
from ..stepping.space import Space, Stored
from ..support.parallel import Array, largest
from .companion import follows
from .response import LOOSE

# Windows in a run, unless the source needs more. With 8, errors that grow read half their size.
WINDOWS = 16
# The most that a window times the source's slope may be. At these limits SBDF2 finds 90 % of a
# rate of growth, and is stable under decay.
MOST_GROWTH, MOST_DECAY = 0.65, 1.3
# A window costs about this many fine steps. Where it would hold fewer, the fine run is cheaper.
WINDOW_COST = 3
VECTORS = ("error", "earlier", "pending", "reaction")


def shift(duration: float, windows: int = WINDOWS) -> float:
    """A window's matrix is A + shift M."""
    return 1.5 * windows / duration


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
        # Sums over the open window, of the states times their steps and of their changes.
        self._states: Array | float = 0.0
        self._changes: Array | float = 0.0
        self._solver: FineSolver | None = None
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
            sources = (self._fine.source(initial + k * nudge, 0.0) for k in (0, 1))
            self._shorten(self._excess(nudge, *sources), 0.0)
        source, end = self._problem.source, self._space.setting.duration
        # The forcing is summed step by step. Any other change with time is only sampled.
        if len(source.signals()) > sum(bool(term.amplitude) for term in source.forcing):
            events = Events(self._problem, end)
            while not (self.lost or follows(events, end, end / self._windows)):
                self._shorten(2.0, end / self._space.setting.steps.count)

    def observe(self, step: Step, last: bool) -> None:
        if self.lost or step.solved is None:
            return
        space, (stage, u) = self._space, step.solved
        if space.leftover is not None:
            self.pending = self.pending + step.length / stage.weight * space.leftover
        else:
            self._states = self._states + step.length * u
            self._changes = self._changes + (step.past[0] - step.past[1])
            if self._problem.source.depends_on_time or self._problem.boundary.timed:
                self.pending = self.pending + step.length * self._forcing(stage)
        reached = math.floor(self._windows * step.time / space.setting.duration + 1e-6)
        if reached > self._closed:
            with np.errstate(over="ignore", invalid="ignore"):
                self._close(step, reached - self._closed, last)

    def save(self, stored: Stored) -> None:
        self._collect()
        length = self._space.setting.duration / self._windows
        stored.meta["windows"] = length, self._since, self._taken, self.lost
        stored.nodal |= {f"estimate {name}": getattr(self, name) for name in VECTORS}

    def resume(self, stored: Stored) -> None:
        """A checkpoint with no error in it leaves it lost. The run's end may have moved."""
        if "windows" not in stored.meta:
            self.lost = True
            return
        duration = self._space.setting.duration
        length, self._since, self._taken, self.lost = stored.meta["windows"]
        self._windows = max(math.ceil(duration / length - 1e-6), WINDOWS)
        self._closed = math.floor(self._windows * self._since / duration + 1e-6)
        for name in VECTORS:
            setattr(self, name, stored.nodal[f"estimate {name}"])

    def _close(self, step: Step, count: int, last: bool) -> None:
        """End the open window. A long step of the run may span `count` of them."""
        assert step.solved is not None
        space, fine, mass = self._space, self._fine, self._problem.mass
        coarse, u = step.solved
        stage, u = coarse.mapped(space.to_fine), space.to_fine(u)
        assert stage.start is not None
        self._problem.source.set_step(step.length)
        now = fine.residual(stage, u) / stage.weight
        supply = now + self._problem.stiffness @ u + mass @ (u - stage.start) / stage.weight
        mean = self._mean_residual(step.time - self._since, stage, now, supply)
        length = space.setting.duration / self._windows
        mean = mean * (step.time - self._since) / (count * length)

        excess, weight = 0.0, 2 * length / 3
        solver = self._solver = self._solver or shifted_solver(
            self._problem, shift(space.setting.duration, self._windows), self._windows
        )
        for _ in range(count):
            force, change = mean, self.error - self.earlier
            # The initial error may vanish at once, so nothing is extrapolated from it.
            if self._problem.source.depends_on_u and self._taken:
                guess = self.error + change if self._taken > 1 else self.error
                moved = stage._replace(at=guess + (u if stage.at is None else stage.at))
                gain = fine.residual(moved, u) / stage.weight - now
                excess = max(excess, self._excess(guess, supply, supply + gain))
                force = mean + gain
            right = mass @ (self.error + change / 3) / weight + force
            self.earlier, self.error = self.error, solver.solve(right, LOOSE)
            self._taken += 1
        self._closed, self._since = self._closed + count, step.time
        # A window that was twice too long has already given a wrong error.
        self.lost = not (excess <= 2 and largest(self._problem.comm, self.error) < np.inf)
        if last:
            # Where diffusion is fast, the error follows the latest residual and not the mean.
            self.error = self.error + solver.solve(now - mean, LOOSE)
        elif not self.lost:
            self._shorten(excess, step.length)

    def _mean_residual(self, elapsed: float, stage: Stage, now: Array, supply: Array) -> Array:
        """The mean over the window. `now` is the latest residual, and `supply` its source."""
        self._collect()
        space, mean, self.pending = self._space, self.pending / elapsed, self._zero
        if not isinstance(space, CoarseSpace):
            return self._free(mean)
        timed = self._problem.source.depends_on_time or self._problem.boundary.timed
        reaction = supply - self._forcing(stage) if timed else supply
        mean = self._free(mean + ((reaction + self.reaction) / 2 if self._taken else reaction))
        self.reaction = reaction
        # The trapezoid's own error lies mostly within the space. There the true residual is
        # that of DEIM alone, which the latest one shows.
        within = space.basis.prolong(space.mass_matrix.solve(space.basis.restrict(now - mean)))
        return self._free(mean + self._problem.mass @ within)

    def _collect(self) -> None:
        """Move the sums of states to the fine grid."""
        space, problem = self._space, self._problem
        if isinstance(self._states, np.ndarray) and isinstance(self._changes, np.ndarray):
            self.pending = self.pending - problem.stiffness @ space.to_fine(self._states)
            if problem.boundary.timed:  # else the changes lie within the space
                self.pending -= problem.mass @ space.to_fine(self._changes)
        self._states = self._changes = 0.0

    def _forcing(self, stage: Stage) -> Array:
        """The part of a stage's supply that does not depend on u."""
        source, load = self._problem.source, self._fine.load(stage.time, stage.window)
        if not (source.depends_on_time and source.forcing):
            return load
        with source.averaged(stage.window):
            return load + source.amplitudes(stage.when) @ self._shapes

    @cached_property
    def _shapes(self) -> Array:
        return self._problem.source.shapes()

    def _excess(self, change: Array, before: Array, after: Array) -> float:
        """How many times too long the windows are, from what a change of u does to the source."""
        problem, length = self._problem, self._space.setting.duration / self._windows
        size = problem.mass @ abs(change)
        # Where the change is lost in round-off, it tells nothing.
        noise = 1e-10 * length * largest(problem.comm, before / problem.lumped_mass)
        size = size + noise * problem.lumped_mass + 1e-300
        slopes = self._free(np.sign(problem.mass @ change) * (after - before) / size)
        return length * largest(
            problem.comm, slopes / np.where(slopes > 0, MOST_GROWTH, MOST_DECAY)
        )

    def _shorten(self, excess: float, step: float) -> None:
        if excess <= 1:
            return
        setting = self._space.setting
        factor = 2 ** math.ceil(math.log2(min(excess, 1e12)))
        self._windows, self._closed = factor * self._windows, factor * self._closed
        self.earlier = self.error + (self.earlier - self.error) / factor
        shortest = step if setting.steps.adaptive else setting.duration / setting.steps.count
        self.lost = excess == np.inf or setting.duration / self._windows < WINDOW_COST * shortest
        self._solver = None

    def _free(self, vector: Array) -> Array:
        vector = vector.copy()
        vector[self._problem.boundary.fixed] = 0.0
        return vector
