"""The steps that a user has given, and a first choice of what is left open."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from ..linalg.distributed import Options
from ..problem.problem import Problem
from ..stepping.schemes import Scheme
from ..stepping.setting import Setting, checked_setting
from ..support.arguments import Default, positive_number
from ..support.errors import SolverError

DEFAULT_SCHEME = Default("implicit-euler")
DEFAULT_ACCURACY = 0.01
# Under this, round-off and not the tolerance decides the error.
LEAST_TIME_TOLERANCE = 1e-9
# Equal steps start from this many.
FIRST_COUNT = 64
# Diffusion damps the errors of earlier steps. A reaction may magnify them, and under swinging
# data they add up. There it starts this many times lower.
UNDAMPED = 3
# For the steps and the DEIM of a run that has only to take the shapes that the answer will.
ROUGH_TOLERANCE = 0.03


@dataclass
class Timing:
    """The arguments of `solve` that make a `Setting`. None stands for one that was not given."""

    step: float | None = None
    end: float | None = None
    scheme: str | Scheme | None = None
    tolerance: float | None = None
    petsc_options: Options | None = None
    petsc_options_prefix: str = "msfem_"

    @classmethod
    def of(
        cls, step: float | None, end: float | None, scheme: str | Scheme, *rest: Any
    ) -> "Timing":
        return cls(step, end, None if scheme is DEFAULT_SCHEME else scheme, *rest)

    @property
    def default_accuracy(self) -> float | None:
        """An end alone asks for one."""
        alone = self.end is not None and self.step is None and self.tolerance is None
        return DEFAULT_ACCURACY if alone else None

    def setting(self, problem: Problem, start: bool = True) -> Setting:
        """Check these. With `start`, also refuse a first step that is too large."""
        given = {key: value for key, value in vars(self).items() if value is not None}
        setting = checked_setting(problem, **given)
        if start:
            _ = setting.start
        return setting

    def arguments(self) -> dict[str, Any]:
        """The arguments of `solve` that were given for the steps."""
        given = {"step": self.step, "scheme": self.scheme, "time_tolerance": self.tolerance}
        return {"end": self.end} | {k: value for k, value in given.items() if value is not None}

    def coarsened(self) -> "Timing":
        """Error-controlled steps about twice as long. Equal ones stay, as they may be unstable."""
        if self.tolerance is None:
            return self
        return replace(self, tolerance=max(self.tolerance, ROUGH_TOLERANCE))

    def completed(self, problem: Problem, accuracy: float) -> "Timing":
        """With a first choice for what was not given."""
        if self.end is None or self.tolerance is not None:
            return self
        if self.step is None and self.scheme is None:
            undamped = problem.laws or problem.boundary.timed
            undamped = undamped or problem.source.depends_on_time or problem.source.depends_on_u
            tolerance = accuracy / UNDAMPED if undamped else accuracy
            return replace(self, tolerance=max(tolerance, LEAST_TIME_TOLERANCE))
        if self.step is None:
            length = positive_number("end", self.end) / FIRST_COUNT
            choices = [replace(self, step=length / 4**k) for k in range(7)]
        else:
            choices = [replace(self, scheme="sbdf2")] * (self.scheme is None) + [self]
        for choice in choices[:-1]:
            with suppress(SolverError):  # the step is too large for the scheme
                choice.setting(problem)
                return choice
        return choices[-1]
