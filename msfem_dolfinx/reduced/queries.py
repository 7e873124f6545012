"""Solves that differ only in the values of some Constants."""

from collections.abc import Callable
from dataclasses import dataclass

from ..driver.observers import Observer, observed_run
from ..driver.reduction import Reduction
from ..driver.solution import Solution
from ..driver.solve import Outputs, reporting
from ..stepping.discretization import Discretization
from ..stepping.setting import Setting
from ..support.stopwatch import Stopwatch


@dataclass
class Queries:
    """Each solve hands its factors, and what DEIM has learned, to the next."""

    setting: Setting
    reduction: Reduction
    outputs: Outputs

    def __post_init__(self) -> None:
        self._system: Discretization | None = None

    def solve(self, *more: Callable[[Discretization], Observer]) -> Solution:
        """For the Constants' present values. `more` makes further observers."""
        # What a solve that fails has learned may be spoilt.
        earlier, self._system, clock = self._system, None, Stopwatch()
        with clock("stepping"):
            self.latest = self.setting.renewed()
            system = self.reduction.system(self.latest, earlier)
        system.clock.add(clock.seconds)
        observers = reporting(system, self.outputs)
        solution = observed_run(system, [*observers, *(make(system) for make in more)], None)
        self._system, self._observers = system, observers  # those hold the estimate's solver
        return solution
