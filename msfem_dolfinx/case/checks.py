"""What can be known of a case's run before any long work: its steps, and what it must refuse."""

import math
from decimal import Decimal
from typing import Any

from ..driver.build import basis_options
from ..driver.timing import DEFAULT_ACCURACY, Timing
from ..offline.grid import CoarseGrid
from ..online.options import Online
from ..stepping.fields import FieldSystem
from ..stepping.setting import Setting
from ..support.arguments import output_times
from ..support.errors import InputError, Note
from ..support.limits import MAX_REPORTS
from ..support.parallel import largest
from .case import Case


def validate(case: Case, resuming: bool = False) -> None:
    """Raise what the library would raise only after long work."""
    keys = case.keys
    if not resuming:  # a checkpoint goes on only with the `[boundary]` that it was made with
        case.require_all_sides()
    if keys.time and not (keys.time.step or keys.time.tolerance or keys.solve.accuracy):
        keys.solve.accuracy = DEFAULT_ACCURACY
    if keys.time and keys.time.tolerance and keys.time.model_fields_set & {"step", "scheme"}:
        raise InputError("time.tolerance stands in place of time.step and time.scheme")
    if keys.solve.accuracy and keys.solve.estimate != "full":
        raise InputError('solve.accuracy can be promised only with solve.estimate = "full"')
    case_times(case)
    if case.problem.laws:
        stored = keys.deim and (keys.deim.train or keys.deim.file)
        needs: dict[str, Any] = {"deim.train or deim.file": stored, "output.flux": keys.output.flux}
        if keys.fields and keys.basis and keys.basis.file:
            raise InputError("basis.file does not go with several fields")
        if wanted := [name for name, given in needs.items() if given]:
            raise InputError(f"{wanted[0]} does not go with laws or several fields")
    if case.problem.cellwise:
        local = keys.basis and keys.basis.snapshots != "global"
        needs = {
            "[online]": keys.online and not case.problem.laws,
            "output.flux": keys.output.flux,
            "a local basis": local,
        }
        if wanted := [name for name, given in needs.items() if given]:
            cure = ', or snapshots = "global"' * (wanted == ["a local basis"])
            raise InputError(f'{wanted[0]} needs domain.elements = "nodal"{cure}')
    if keys.basis:
        basis_options(**keys.basis.given("file", "improve"))
        if keys.basis.improve and keys.basis.snapshots != "global":
            raise InputError('basis.improve needs snapshots = "global"')
        if keys.basis.coarse:
            CoarseGrid(case.mesh, keys.basis.coarse)
    if keys.online:
        Online(**keys.online.given())
    if keys.deim and keys.deim.regions:
        CoarseGrid(case.mesh, keys.deim.regions, "deim.regions")
    for training in keys.deim.train if keys.deim else ():
        if not keys.time:
            raise InputError("deim.train needs [time]")
        unknown = set(training.parameters) - set(keys.equation.parameters)
        if unknown and not (training.source or training.initial):
            raise InputError(f"deim.train: the equation has no parameter {min(unknown)!r}")
        if training.start > (training.end or keys.time.end):
            raise InputError(f"deim.train: start = {training.start:g} is after the end")
    if keys.deim and (keys.deim.train or keys.deim.file) and keys.solve.accuracy and not keys.basis:
        raise InputError("deim.train and deim.file need [basis], also with solve.accuracy")
    if keys.deim and not (
        keys.online or keys.deim.guard or keys.deim.train or case.has(keys.deim.file)
    ):
        raise InputError("deim.guard = false needs trained modes: give deim.train or deim.file")
    if keys.online and keys.deim and (keys.deim.file or keys.deim.train):
        case.warnings.append(
            Note("[online] assembles in full, so deim.file and deim.train are not used")
        )


def case_steps(case: Case) -> Timing:
    """The keys of `[time]` that the case gives."""
    time = case.keys.time
    timing = time.model_dump(exclude={"unit", "start"}, exclude_unset=True) if time else {}
    return Timing(**timing, petsc_options=case.keys.petsc or None)


def case_times(case: Case) -> list[float]:
    """Those of `[output] times` and `every`."""
    output, end = case.keys.output, case.keys.time.end if case.keys.time else 0.0
    if not output.every:
        return output_times(output.times, end)
    if (count := end / output.every) > MAX_REPORTS:
        raise InputError(f"output.every gives {count:.3g} rows, and the limit is {MAX_REPORTS:,}")
    # In decimal, so that three times 0.1 is 0.3.
    multiples = [float(k * Decimal(repr(output.every))) for k in range(int(count + 1e-9) + 1)]
    return output_times([*output.times, *multiples], end)


def first_steps(case: Case) -> Timing:
    """The same, with a first choice for those that `[solve] accuracy` is left to choose."""
    steps, accuracy = case_steps(case), case.keys.solve.accuracy
    return steps.completed(case.problem, accuracy) if accuracy else steps


def case_setting(case: Case) -> Setting:
    """Refuse a run that could not take its first step, before any long work."""
    problem = case.problem
    setting = first_steps(case).setting(problem, start=False)
    if problem.laws:
        FieldSystem(setting).first_step()
        return setting
    problem.boundary.load(0.0)
    source = setting.reaction.assemble(problem.initial_values(), setting.steps.times[1])
    if largest(problem.comm, source) == math.inf:
        raise InputError("equation.source is not finite everywhere, at the initial state")
    _ = setting.start
    return setting
