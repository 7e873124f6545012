"""A run that starts from rest."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from ..problem.coupled import Coupled
from ..problem.problem import InitialState, Problem
from ..stepping.fields import FieldSystem, fine_system
from ..stepping.setting import checked_setting
from ..support.errors import InputError, SolverError
from ..support.parallel import Array
from .observers import observed_run


@dataclass(frozen=True)
class SteadyState(InitialState):
    """For a problem's `initial`: the steady state of its sides and its source at t = 0.

    The wells are shut, so this is the state before they start. It takes one steady fine solve, and
    another whenever the data has changed.

    Attributes:
        guess: Newton's first guess, where the source depends on u. It takes what `initial` does.
        keep: The names of wells that are not shut, such as a river that is a line with a value.
    """

    guess: Any = 0.0
    keep: Collection[str] = ()

    def of(self, problem: Problem) -> Array:
        if unknown := [name for name in self.keep if name not in problem.wells]:
            raise InputError(f"the steady initial state cannot keep {unknown[0]!r}: it is no well")
        if problem.coupling:
            return self._among_fields(problem, problem.coupling.whole())
        medium = {"kappa": problem.kappa, "capacity": problem.capacity}
        wells = {name: problem.wells[name] for name in self.keep}
        rest = problem.renewed(**medium, initial=self.guess, wells=wells, probes=None)
        if not (rest.boundary.anchored or rest.source.depends_on_u or rest.laws):
            raise InputError(
                "a steady initial state needs a side with a value or a transfer: with its wells "
                "shut, this problem would be at rest at any level"
            )
        try:
            return observed_run(fine_system(checked_setting(rest)), [], None).values
        except (InputError, SolverError) as error:
            raise type(error)(f"the steady initial state: {error}") from error

    def _among_fields(self, problem: Problem, whole: Coupled) -> Array:
        """The fields that start from rest do so together, beside the others' initial states."""
        changes = list[dict[str, Any]]()
        for part in whole.parts:
            changes.append({})
            if isinstance(start := part.given("initial"), SteadyState):
                wells = {name: part.wells[name] for name in start.keep if name in part.wells}
                changes[-1] = {"initial": start.guess, "wells": wells, "steady": True}
        rest = whole.with_fields(changes)
        values = FieldSystem(checked_setting(rest, 1.0, 1.0)).first_step().states[0]  # type: ignore[arg-type]
        return rest.split(values)[whole.parts.index(problem)]
