"""What the user can ask of online enrichment, and what it reports."""

from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

from ..problem.norms import Errors
from ..support.arguments import fraction, integer, one_of, positive_number
from ..support.errors import InputError


@dataclass(frozen=True)
class Online:
    """Improve each step with local solves where its residual is large.

    A level is one sweep over all colours of neighborhoods.

    Attributes:
        method: `"correct"` adds the local solutions to u and keeps the coarse factorization.
            `"reset"` (the paper's method 1) adds them to the basis, for one step.
            `"accumulate"` (its method 2) adds them and keeps them.
        tolerance: Levels go on until the step's relative residual is under this, in the
            neighborhoods that have more than their share. It is 1e-4 unless `levels` is given.
        levels: The most levels in a step. Without a tolerance, exactly this many are taken.
        uniform: Enrich every neighborhood, not only those over the tolerance.
        share: Enrich the fewest neighborhoods that hold this share of the squared residual.
        operator: The local problems' matrix: the `"step"`'s own, or the paper's `"stiffness"`.
        max_functions: How many functions `"accumulate"` keeps for each neighborhood.
        memory: Megabytes that each rank may spend on keeping the neighborhoods' factorizations.
    """

    method: str = "correct"
    tolerance: float | None = None
    _: KW_ONLY
    levels: int | None = None
    uniform: bool = False
    share: float | None = None
    operator: str = "step"
    max_functions: int = 8
    memory: float = 1024.0

    def __post_init__(self) -> None:
        one_of("the online method", self.method, ("correct", "reset", "accumulate"))
        one_of("the online operator", self.operator, ("step", "stiffness"))
        integer("max_functions", self.max_functions, least=2)
        positive_number("memory", self.memory)
        if self.tolerance is not None:
            fraction("the online tolerance", self.tolerance)
        if self.levels is not None:
            integer("levels", self.levels, least=0)
        if self.share is not None:
            fraction("share", self.share)
            if self.uniform:
                raise InputError("uniform and share are two ways to choose neighborhoods: give one")
        if self.method == "correct" and self.operator != "step":
            raise InputError(
                "method 'correct' adds local solutions as they are, which needs operator = 'step'"
            )

    @property
    def goal(self) -> float:
        """The tolerance in force: zero for a fixed number of levels."""
        return self.tolerance or (1e-4 if self.levels is None else 0.0)

    @property
    def most_levels(self) -> int:
        return (200 if self.method == "correct" else 30) if self.levels is None else self.levels


class Level(NamedTuple):
    """The last step of a run after one level of enrichment, or before the first."""

    dofs: int
    indicator: float
    errors: Errors | None
