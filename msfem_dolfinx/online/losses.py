"""Error that a state took on earlier in a run, which no later residual shows."""

from ..parallel import Array, largest
from ..stepping.fine import FineSpace
from ..stepping.loop import Step
from ..stepping.space import Space
from .space import OnlineSpace


class Losses:
    """What the coarse space could not hold of the initial state, and of a pulse of the source.

    With enrichment it is instead the sum of the residuals that the steps left.

    Args:
        space: Where the run takes place.
        earlier: M times the error at the start.
        peak: The largest entry of a state so far.

    Attributes:
        decay: How far u has shrunk from its peak. Its error is taken to shrink with it.
    """

    def __init__(self, space: Space, earlier: Array, peak: float) -> None:
        self._space, self._earlier, self._travelled = space, earlier, 0.0
        self.peak, self.decay = peak, 1.0
        self._fastest: tuple[float, Step] | None = None

    def observe(self, step: Step, size: float) -> None:
        self.peak = max(self.peak, size)
        self.decay = size / self.peak if size else 0.0
        if isinstance(self._space, OnlineSpace):
            self._earlier = self._earlier + self._space.leftover / (self.decay or 1.0)
        elif self._space.problem.source.depends_on_time:
            change = largest(self._space.comm, step.past[0] - step.past[1])
            self._travelled += change
            if change > (self._fastest[0] if self._fastest else 0.0):
                self._fastest = change, step

    def total(self, fine: FineSpace) -> Array:
        """M times the error so far, before any decay."""
        if self._fastest is None:
            return self._earlier
        # The fastest step stands for all, in proportion to how far they moved.
        (change, step), to_fine = self._fastest, self._space.to_fine
        residual = fine.residual(step.stage.mapped(to_fine), to_fine(step.solution))
        return self._earlier + self._travelled / change * residual
