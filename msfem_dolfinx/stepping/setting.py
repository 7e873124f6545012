"""The fine discrete problem that every space of one run approximates."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..linalg.distributed import Options
from ..problem.closed import require_balance
from ..problem.coupled import Coupled
from ..problem.problem import Problem
from ..problem.source import Reaction
from ..problem.source.resolution import resolution_warning
from ..support.arguments import one_of, positive_number
from ..support.errors import InputError, Note, SolverError
from ..support.parallel import Array
from .control import ControlledSteps
from .equal import EqualSteps
from .events import Events, events_of
from .schemes import CONTROLLED, SCHEMES, STEADY, Scheme
from .stability import conservation_warning, step_warning
from .steady import SteadyStep


class Start(NamedTuple):
    """The fine initial state, and any doubt of the first step."""

    values: Array
    warning: str | None


@dataclass
class Setting:
    """A problem with its scheme, its steps and the options of its linear solver.

    Attributes:
        notes: Warnings that hold for any run in this setting.
        settled: Whether `start` has been checked against the laws, and has its steady fields.
    """

    problem: Any
    scheme: Scheme
    steps: EqualSteps | ControlledSteps
    options: Options | None = None
    prefix: str = "msfem_"
    notes: list[str] = field(default_factory=list)
    settled: bool = field(default=False, init=False)

    @cached_property
    def parts(self) -> list["Setting"]:
        """The same for each field alone."""
        if not isinstance(self.problem, Coupled):
            return [self]
        parts = [replace(self, problem=part) for part in self.problem.parts]
        for part, values in zip(parts, self.problem.split(self.start.values), strict=True):
            part.events, part.start = self.events, Start(values, None)
        return parts

    @property
    def duration(self) -> float:
        """Zero for a steady problem."""
        return self.steps.end

    @cached_property
    def reaction(self) -> Reaction:
        return self.problem.source.reaction(self.scheme.integrand)

    @property
    def unforced(self) -> Reaction | None:
        """The `reaction` less the forcing, where the scheme keeps them apart and that pays."""
        apart = self.duration and self.scheme.integrand is STEADY.integrand
        return self.problem.source.unforced if apart else None

    @cached_property
    def events(self) -> Events:
        steps = self.steps
        return (
            steps.events
            if isinstance(steps, ControlledSteps)
            else events_of(self.problem, steps.end)
        )

    def doubts(self) -> list[str]:
        """The `notes`, and any of the source's quadrature as the Constants now stand."""
        found = (resolution_warning(part.source, self.duration) for part in self.problem.parts)
        return [*self.notes, *filter(None, found)]

    @cached_property
    def start(self) -> Start:
        """The initial state. Asking for it refuses a step that is too large there."""
        values = self.problem.initial_values()
        if isinstance(self.steps, ControlledSteps) or self.problem.laws:
            return Start(values, None)
        source = self.problem.source
        if self.duration and source.depends_on_u:
            source.rate.choose(self.reaction, values, source.telling_times(self.duration))
        warning = step_warning(self.reaction, self.scheme, values, 0.0, self.steps.length)
        # An implicit scheme may still be right, where diffusion outweighs the growth.
        if warning and self.scheme.max_damping < math.inf:
            raise SolverError(warning)
        return Start(values, warning)

    def step_warning(self, scheme: Scheme, u: Array, time: float, length: float) -> str | None:
        """That of such a step from the fine state `u`. Beside laws, the source is implicit."""
        return None if self.problem.laws else step_warning(self.reaction, scheme, u, time, length)

    def renewed(self, problem: Problem | None = None) -> "Setting":
        """The same for the present values of the Constants, or for a problem that they made."""
        problem, steps = problem or self.problem, self.steps
        if isinstance(steps, ControlledSteps):
            steps = ControlledSteps(events_of(problem, steps.end), steps.tolerance)
        return replace(self, problem=problem, steps=steps)


def checked_setting(
    problem: Problem,
    step: float | None = None,
    end: float | None = None,
    scheme: str | Scheme = "implicit-euler",
    petsc_options: Options | None = None,
    petsc_options_prefix: str = "msfem_",
    tolerance: float | None = None,
) -> Setting:
    """Check these arguments of `solve`, and compile and assemble all that runs share."""
    if not isinstance(scheme, Scheme):
        one_of("scheme", scheme, SCHEMES)
        scheme = SCHEMES[scheme]
    steps: EqualSteps | ControlledSteps
    if tolerance is None:
        if (step is None) != (end is None):
            raise InputError("give both step and end, or neither for a steady problem")
        steps = SteadyStep() if step is None or end is None else EqualSteps(step, end)
    elif step is not None or end is None:
        raise InputError("with a tolerance the steps are chosen: give an end, and no step")
    else:
        events = events_of(problem, positive_number("end", end))
        steps, scheme = ControlledSteps(events, tolerance), CONTROLLED
    setting = Setting(
        problem, scheme if end else STEADY, steps, petsc_options, petsc_options_prefix
    )
    if step is not None and isinstance(steps, EqualSteps) and steps.length != step:
        setting.notes.append(
            Note(f"end is no multiple of step, so steps of {steps.length:.6g} were taken")
        )
    if problem.coupling:
        raise InputError("one of several fields cannot be solved alone: give the Coupled")
    if problem.laws:
        _ = [part.equation for part in problem.parts]
        return setting
    _ = setting.reaction, problem.stiffness, end and problem.mass
    if not (end or problem.source.depends_on_u):
        setting.notes += _require_level(problem, setting.reaction)
    if end and (doubt := conservation_warning(problem, setting.duration)):
        setting.notes.append(doubt)
    PETSc.garbage_cleanup(problem.A.comm)  # in parallel, this frees what earlier runs left
    return setting


def _require_level(problem: Problem, reaction: Reaction) -> list[str]:
    """Refuse a steady linear problem that leaves the level of u open. Returns any doubt."""
    boundary = problem.boundary
    held = np.concatenate([boundary.fixed, *(t.nodes[t.unit > 0] for t in boundary.holding)])
    if not boundary.anchored:  # the mean is then fixed, which holds one piece
        first = problem.V.dofmap.index_map.local_range[0] == 0
        held = np.arange(int(first and problem.owned > 0))
    if count := problem.cut_off(held)[0]:
        raise InputError(
            f"{count} piece(s) of the mesh touch no given value of u, so a steady problem fixes u "
            "there only up to a constant: give each a value, or leave it out of the mesh"
        )
    if boundary.anchored:
        return []
    return require_balance(problem, reaction.assemble(np.zeros(problem.owned), 0.0))
