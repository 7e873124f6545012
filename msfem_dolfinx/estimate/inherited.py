"""Error that a state took on earlier in a run, which no later residual shows."""

from ..stepping.control import Step
from ..stepping.fine_space import FineSpace
from ..stepping.schemes import Stage
from ..stepping.space import Space
from ..support.parallel import Array, largest


class InheritedError:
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
        self._fastest: tuple[float, Stage, Array] | None = None

    def observe(self, step: Step, size: float) -> None:
        self.peak = max(self.peak, size)
        self.decay = size / self.peak if size else 0.0
        if self._space.leftover is not None:
            self._earlier = self._earlier + self._space.leftover / (self.decay or 1.0)
        elif self._space.problem.source.depends_on_time:
            change = largest(self._space.comm, step.past[0] - step.past[1])
            self._travelled += change
            if step.solved and change > (self._fastest[0] if self._fastest else 0.0):
                self._fastest = change, *step.solved

    def total(self, fine: FineSpace) -> Array:
        """M times the error so far, before any decay."""
        if self._fastest is None:
            return self._earlier
        # The fastest step stands for all, in proportion to how far they moved.
        (change, stage, u), to_fine = self._fastest, self._space.to_fine
        residual = fine.residual(stage.mapped(to_fine), to_fine(u))
        return self._earlier + self._travelled / change * residual
