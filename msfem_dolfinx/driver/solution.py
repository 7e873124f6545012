"""What a run gives back."""

from dataclasses import dataclass, field
from functools import cached_property

from dolfinx import fem

from ..deim.options import DeimReport
from ..online.options import Level
from ..problem.norms import Errors
from ..problem.problem import Problem
from ..stepping.control import Step
from ..stepping.space import Space
from ..support.parallel import Array, largest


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

    @cached_property
    def u(self) -> fem.Function:
        """The solution on the fine grid. All ranks must ask for it the first time."""
        return self.problem.function(self.values)

    @property
    def steps(self) -> int:
        return self.history[-1].step

    @property
    def dofs(self) -> int:
        return self.history[-1].dofs

    @property
    def estimate(self) -> float | None:
        """The relative energy error at the end, estimated without a fine solve."""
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

    @cached_property
    def u(self) -> fem.Function:
        """The solution on the fine grid."""
        return self._space.problem.function(self.values)

    @property
    def source(self) -> Array:
        """The assembled source vector at the owned nodes: a snapshot for `Pod.add`."""
        vector = self._space.setting.reaction.assemble(self.values, self.time)
        vector[self._space.problem.boundary.fixed] = 0.0
        return vector

    @cached_property
    def values(self) -> Array:
        return self._space.to_fine(self.taken.past[0])

    @cached_property
    def size(self) -> float:
        """The largest entry of the state, which costs no fine work."""
        return largest(self._space.comm, self.taken.past[0])
