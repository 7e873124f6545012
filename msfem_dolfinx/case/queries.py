"""A case's many queries: its sweep and its reduced model."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..driver.reduction import Reduction
from ..driver.solution import Solution
from ..offline.construction import Progress
from ..reduced.model.reduced_model import ReducedModel
from ..reduced.model.training import reduce
from ..reduced.sweep import sweep
from ..support.errors import InputError
from .case import Case
from .checks import case_steps

Values = Mapping[str, Sequence[float]]


def require_values(parameters: Values) -> None:
    """What any sweep needs, with a basis or with a model."""
    if not parameters:
        raise InputError("nothing to sweep: give --vary NAME=VALUES, or sweep.parameters")
    if len({len(values) for values in parameters.values()}) > 1:
        raise InputError("parameters are swept together, so each needs the same number of values")


def require_sweepable(case: Case, parameters: Values) -> None:
    for name in parameters:
        if name not in case.constants:
            raise InputError(f"cannot sweep {name!r}: it is not in equation.parameters")
        held = case.operator_parameters().union(*(f.names for f in case.equation_formulas()))
        if name not in held:
            raise InputError(f"cannot sweep {name!r}: no formula holds it")


def case_sweep(
    case: Case, parameters: Values, reduction: Reduction, reference: bool, progress: Progress
) -> list[Solution]:
    keys = case.keys
    return sweep(
        case.problem,
        reduction.basis,
        {case.constants[name]: values for name, values in parameters.items()},
        **case_steps(case).arguments(),
        accuracy=keys.solve.accuracy,
        estimate=None if keys.sweep.compress else keys.solve.estimate,
        deim=reduction.asked[0],
        online=reduction.asked[1],
        petsc_options=keys.petsc or None,
        compress=keys.sweep.compress,
        reference=reference,
        names=list(parameters),
        progress=progress,
    )


def model_stepping(case: Case) -> dict[str, Any]:
    time = case.keys.time
    if time is None:
        return {"step": None, "end": None, "scheme": "implicit-euler"}
    if time.step is None:
        raise InputError("time.step is missing: a reduced model takes equal steps")
    return {"step": time.step, "end": time.end, "scheme": time.scheme}


def case_model(case: Case, progress: Progress) -> ReducedModel:
    table = case.keys.reduce
    if table is None or not table.parameters:
        raise InputError("nothing to reduce: give reduce.parameters = { NAME = [LOW, HIGH] }")
    if unknown := [name for name in table.parameters if name not in case.constants]:
        raise InputError(f"cannot reduce over {unknown[0]!r}: it is not in equation.parameters")
    ranges = {case.constants[name]: (low, high) for name, (low, high) in table.parameters.items()}
    names, steps = list(table.parameters), model_stepping(case)
    return reduce(case.problem, ranges, table.accuracy, **steps, names=names, progress=progress)
