"""What a run gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from dolfinx import fem

from ..deim.options import DeimReport
from ..estimate.scale import Estimates
from ..online.options import Level
from ..problem.norms import Errors
from ..problem.problem import Problem
from ..stepping.control import Step
from ..stepping.space import Space
from ..support.parallel import Array, largest
from .record import Record


@dataclass
class Report:
    """One row of a run's history.

    Attributes:
        step: The number of steps taken.
        time: The time reached.
        dofs: The number of unknowns in that step.
        indicator: That step's relative residual. A fine run has none.
        estimate: The estimated relative energy error. A fine run has none.
        errors: The true errors, where the reference was solved.
    """

    step: int
    time: float
    dofs: int
    indicator: float | None = None
    estimate: float | None = None
    errors: Errors | None = None


class Route(NamedTuple):
    """What a solve to an accuracy chose. None stands for what it did not use.

    Attributes:
        accuracy: What was asked for.
        space: `"fine"` or `"multiscale"`.
        unknowns: The size of that space.
        scheme: `"error-controlled"`, `"steady"`, `"custom"`, or a scheme's name.
        step: The length of equal steps.
        time_tolerance: That of error-controlled steps.
        deim_tolerance: That of DEIM.
        online_tolerance: That of enrichment.
        runs: How many were begun, the last included.
        reasons: Each choice with its cause, in the order in which they were made.
    """

    accuracy: float
    space: str
    unknowns: int
    scheme: str
    step: float | None
    time_tolerance: float | None
    deim_tolerance: float | None
    online_tolerance: float | None
    runs: int
    reasons: list[str]


@dataclass
class Solution:
    """The end of a run.

    Attributes:
        problem: What was solved.
        values: u at the nodes that this rank owns.
        history: One `Report` for each reported step. The last is the end of the run.
        seconds: Time spent on `setup`, on `stepping` and on the `estimate`. All enrichment and
            all of DEIM's self-training count as stepping.
        warnings: What the user should know before trusting u.
        reference: The fine solution, where it was asked for.
        deim: What DEIM did.
        levels: The levels of enrichment in the last step.
        enriched: How many local solutions each coarse node contributed over the run.
        estimates: The error at the end, of the space and of the steps. A reference has none.
        unchecked: The kinds of error that `estimates` leaves out.
        route: What was chosen, where an accuracy was asked for.
        record: The flows, the probes and the stored amount at every step.
    """

    problem: Problem = field(repr=False)
    values: Array = field(repr=False)
    history: list[Report] = field(repr=False)
    seconds: dict[str, float]
    warnings: list[str] = field(default_factory=list)
    reference: "Solution | None" = None
    deim: DeimReport | None = None
    levels: list[Level] = field(default_factory=list)
    enriched: Array | None = field(default=None, repr=False)
    estimates: Estimates | None = None
    unchecked: list[str] = field(default_factory=list)
    route: Route | None = None
    record: Record | None = field(default=None, repr=False)

    @cached_property
    def u(self) -> fem.Function:
        """The solution on the fine grid. All ranks must ask for it the first time."""
        return self.problem.function(self.values)

    @property
    def flows(self) -> dict[str, float]:
        """For each side and well, the rate into the domain at the end."""
        return self.record.final_flows if self.record else {}

    @property
    def probes(self) -> dict[str, float]:
        """u at each probe, at the end."""
        return {k: float(v[-1]) for k, v in self.record.probes.items()} if self.record else {}

    @property
    def stored(self) -> float:
        """The integral of c u, at the end."""
        return float(self.record.stored[-1]) if self.record else float("nan")

    @property
    def steps(self) -> int:
        return self.history[-1].step

    @property
    def dofs(self) -> int:
        return self.history[-1].dofs

    @property
    def estimate(self) -> float | None:
        """The relative energy error at the end, estimated from the last step's residual."""
        return self.history[-1].estimate

    @property
    def errors(self) -> Errors | None:
        """The true errors at the end, where the reference was solved."""
        return self.history[-1].errors


class State:
    """A step, as `watch` sees it. `u` and `source` cost nothing until all ranks ask for them.

    Attributes:
        step: The number of steps taken.
        time: The time reached.
    """

    def __init__(self, space: Space, taken: Step) -> None:
        self.step, self.time, self.last = (
            taken.number,
            taken.time,
            space.setting.steps.is_last(taken),
        )
        self._space, self.taken = space, taken
        self.report: Report | None = None
        # Called before any work that needs all ranks, to learn whether one of them has failed.
        self.meet: Callable[[], None] = lambda: None

    @cached_property
    def u(self) -> fem.Function:
        """The solution on the fine grid."""
        self.meet()
        return self._space.problem.function(self.values)

    @property
    def source(self) -> Array:
        """The assembled source vector at the owned nodes: a snapshot for `Pod.add`."""
        self.meet()
        vector = self._space.setting.reaction.assemble(self.values, self.time)
        vector[self._space.problem.boundary.fixed] = 0.0
        return vector

    @cached_property
    def values(self) -> Array:
        self.meet()
        return self._space.to_fine(self.taken.past[0])

    @cached_property
    def size(self) -> float:
        """The largest entry of the state, which costs no fine work."""
        return largest(self._space.comm, self.taken.past[0])
