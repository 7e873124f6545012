"""The fine discrete problem that every space of one run approximates."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from petsc4py import PETSc

from ..linalg.distributed import Options
from ..problem.problem import Problem
from ..problem.source import Reaction
from ..support.arguments import one_of
from ..support.errors import InputError, SolverError
from ..support.parallel import Array
from .control import Controller, EqualSteps
from .schemes import SCHEMES, STEADY, Scheme
from .stability import conservation_warning, step_warning


class Start(NamedTuple):
    """The fine initial state, and any doubt of the first step."""

    values: Array
    warning: str | None


@dataclass
class Setting:
    """A problem with its scheme, its steps and the options of its linear solver.

    Attributes:
        notes: Warnings that hold for any run in this setting.
    """

    problem: Problem
    scheme: Scheme
    steps: Controller
    options: Options | None = None
    prefix: str = "msfem_"
    notes: list[str] = field(default_factory=list)

    @property
    def duration(self) -> float:
        """Zero for a steady problem."""
        return float(self.steps.times[-1])

    @cached_property
    def reaction(self) -> Reaction:
        return self.problem.source.reaction(self.scheme.integrand)

    @cached_property
    def start(self) -> Start:
        """The initial state. Asking for it refuses a step that is too large there."""
        values, length = self.problem.initial_values(), float(self.steps.times[1])
        warning = step_warning(self.reaction, self.scheme, values, 0.0, length)
        # An implicit scheme may still be right, where diffusion outweighs the growth.
        if warning and self.scheme.max_damping < math.inf:
            raise SolverError(warning)
        return Start(values, warning)

    def forget_start(self) -> None:
        """Call this when the problem's Constants have changed."""
        vars(self).pop("start", None)


def checked_setting(
    problem: Problem,
    step: float | None = None,
    end: float | None = None,
    scheme: str | Scheme = "implicit-euler",
    petsc_options: Options | None = None,
    petsc_options_prefix: str = "msfem_",
) -> Setting:
    """Check these arguments of `solve`, and compile and assemble all that runs share."""
    steps = EqualSteps(step, end)
    if not isinstance(scheme, Scheme):
        one_of("scheme", scheme, SCHEMES)
        scheme = SCHEMES[scheme]
    setting = Setting(
        problem, scheme if end else STEADY, steps, petsc_options, petsc_options_prefix
    )
    if step is not None and steps.length != step:
        setting.notes.append(
            f"end is no multiple of step, so steps of {steps.length:.6g} were taken"
        )
    if not (end or problem.boundary.has_dirichlet or problem.source.depends_on_u):
        raise InputError(
            "a steady problem with no Dirichlet side fixes u only up to a constant: "
            "give one side a value"
        )
    _ = setting.reaction, problem.mass, problem.stiffness
    if end and (doubt := conservation_warning(problem, setting.duration)):
        setting.notes.append(doubt)
    PETSc.garbage_cleanup(problem.A.comm)  # in parallel, this frees what earlier runs left
    return setting
