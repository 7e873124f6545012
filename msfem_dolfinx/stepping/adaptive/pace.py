"""All that error-controlled steps remember. Each step carries its own, so a run can go back."""

import math
from dataclasses import dataclass

from ..schemes import Frozen
from .gauge import Size

# Once u has settled, errors are judged against this share of the most that it varied.
SETTLED = 1e-3
# A decay that ends under this share of its peak ends in round-off, and is not followed.
VANISHED = 1e-12
# A spread under this share of the mean is round-off in a coarse space, which subtracts squares.
FLAT = 1e-6
# An iteration that contracts by less than this should have a Jacobian. With one iteration a step,
# the formula is unstable from 0.33 to 0.9 on, as the length of the step varies.
SLOW = 0.3


@dataclass
class Pace:
    """The memory of a run after one step.

    Attributes:
        times: Those of the step's past states. With only one, the next step opens afresh.
        weight: That of A in the matrix that is factored.
        wanted: The length that the next step should have.
        opened: When the steps last opened.
        opening: How long they were then.
        held: Steps since the weight changed.
        lost: Steps that a longer length would have saved since then.
        strained: Steps in a row whose length did not suit the weight.
        derivatives: The last few estimates of ‖u'''‖^⅓, relative to u.
        visited: The last few weights, whose factors are still at hand.
        frozen: Where the source's Jacobian was taken, if it is in use.
        measured: By how much an iteration last shrank its error.
        contraction: What that is taken to be by now.
        surplus: Iterations that a new Jacobian would have saved.
        first_mean: That of the initial state.
        peak: The largest spread so far.
        travelled: The farthest that the mean has been from the first.
        awaited: The size of the change that data still to come will make.
    """

    times: tuple[float, ...]
    first_mean: float
    weight: float = 0.0
    wanted: float = 0.0
    opened: float = 0.0
    opening: float = math.inf
    held: int = 0
    lost: float = 0.0
    strained: int = 0
    derivatives: tuple[float, ...] = ()
    visited: tuple[float, ...] = ()
    frozen: Frozen | None = None
    measured: float | None = None
    contraction: float = 1.0
    surplus: float = 0.0
    peak: float = 0.0
    travelled: float = 0.0
    awaited: float = 0.0

    def scale(self, size: Size, change: Size, resolution: float, steps_left: float) -> Size:
        """What the error of a step is relative to.

        Args:
            size: That of the new state.
            change: That of the step's change. Where u passes through zero, it stands for the
                amplitude.
            resolution: The share of u by which a well resolved step changes it.
            steps_left: For how many such steps a decay will go on undisturbed.
        """
        travelled = max(self.travelled, abs(size.mean - self.first_mean))
        level = min(abs(size.mean), travelled)
        now, peak = max(size.spread, level), max(self.peak, travelled)
        decay = max(change.spread, abs(change.mean)) / now * steps_left if now else math.inf
        followed = decay < 700 and now * math.exp(-decay) > VANISHED * peak
        floor = max(
            SETTLED * max(level, self.awaited, 0.0 if followed else peak),
            FLAT * abs(size.mean),
            1e-290,
        )
        spread = max(size.spread, 0.7 * change.spread / resolution, floor)
        return Size(spread, max(spread, level, 0.7 * abs(change.mean) / resolution))

    def reweigh(self, weight: float) -> None:
        """Choose the next step's weight. A Jacobian costs little more than a new matrix."""
        self.held += 1
        if weight == self.weight:
            return
        if self.measured is not None:
            self.measured = min(self.measured * weight / self.weight, 1.0)
        self.contraction = self.measured or 1.0
        if self.frozen or (self.measured or 0.0) > SLOW:
            self.surplus = math.inf
        self.weight, self.held, self.lost = weight, 0, 0.0

    def freeze(self, frozen: Frozen) -> None:
        self.frozen, self.contraction, self.measured, self.surplus = frozen, 1.0, None, 0.0

    def note(self, size: Size) -> None:
        self.peak = max(self.peak, size.spread)
        self.travelled = max(self.travelled, abs(size.mean - self.first_mean))
