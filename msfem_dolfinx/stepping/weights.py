"""A step as a linear combination, found by running its scheme on unit vectors.

Whatever is summed with these weights is summed as the scheme sums u. That makes the volume of a
schedule exact, and makes the flows balance the stored amount, for any scheme and any steps.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..problem.schedule import Integrals, Window
from ..support.parallel import Array

# More stages than any scheme has.
MOST_STAGES = 32


class Weights(NamedTuple):
    """u = Σ past[j] * (state j) + Σ stages[s] * (u' in stage s), with the newest state first."""

    past: Array
    stages: Array

    def window(
        self, times: Sequence[float], time: float, integrals: Integrals, smooth: bool
    ) -> Window:
        """For a step to `time` from states at `times`."""
        shares = (self.past / self.stages.sum()).tolist()
        spans = tuple((w, start, time) for w, start in zip(shares, times, strict=True) if w)
        return Window(spans, integrals, smooth)


def step_weights(advance: Callable[[Callable, Sequence[Array]], Array], count: int) -> Weights:
    """The weights of `advance(solve, past)`, a transient step from `count` states."""
    units, solved = np.eye(count + MOST_STAGES), count

    def solve(stage: Any) -> Array:
        nonlocal solved
        solved += 1
        return stage.start + stage.weight * units[solved - 1]

    result = advance(solve, list(units[:count]))
    return Weights(result[:count], result[count:solved])
