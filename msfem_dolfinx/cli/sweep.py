"""`msfem sweep`."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from ..checks import fraction
from ..errors import InputError, SolverError
from ..io.solution import write_solution
from ..norms import matrix_norm
from ..parallel import on_root
from ..results import Solution
from ..sweeping import SweepError
from ..sweeping import sweep as solve_all
from . import folder
from .console import percent
from .job import Job
from .plots import draw_sweep
from .preparation import store_modes

MAX_VALUES = 100_000


def sweep(job: Job, vary: list[str], compress: float | None) -> None:
    model, out, table = job.model, job.out, job.model.case.sweep
    varied = dict(map(_parse, vary))
    if len(varied) < len(vary):
        raise InputError("--vary names a parameter twice: list all its values in one")
    table.parameters = varied or table.parameters
    table.compress = table.compress if compress is None else fraction("--compress", compress)
    _validate(job, table.parameters)
    job.require_apart(folder.SWEEP_FILES)
    options = job.prepare()
    failure: SweepError | None = None
    solutions: Sequence[Solution | None]
    try:
        solutions = solve_all(
            model.problem,
            job.basis,
            {model.constants[name]: values for name, values in table.parameters.items()},
            **options,
            compress=table.compress,
            reference=job.reference,
            progress=job.console.progress,
        )
    except SweepError as error:
        if not any(error.solutions):
            raise
        solutions, failure = error.solutions, error
    if "deim" in options:
        store_modes(model, options["deim"].record, job.console)
    job.clear(folder.SWEEP_FILES)

    rows, printed, warnings, function = [], [], [], None
    for k, solution in enumerate(solutions):
        if solution is None:
            continue
        values = {name: values[k] for name, values in table.parameters.items()}
        rows.append({f"parameter_{name}": v for name, v in values.items()} | _row(k, solution))
        label = ", ".join(f"{name} = {value:g}" for name, value in values.items())
        warnings += [f"{label}: {text}" for text in solution.warnings]
        errors = [percent(rows[-1][key]) for key in ("estimate", "energy", "l2")]
        printed.append([label, solution.dofs, *errors, f"{solution.seconds['stepping']:.3f}"])
        function = model.problem.function(solution.values, function)
        write_solution(out / _file(k), function)
    warnings += str(failure).splitlines() if failure else []
    summary: dict[str, Any] = job.summary(warnings) | {"seconds": job.seconds, "runs": rows}

    def write() -> None:
        folder.write_csv(out / "sweep.csv", rows)
        draw_sweep(out / "sweep.png", job.title, next(iter(rows[0])), rows)
        folder.write_json(out / "sweep.json", summary)

    on_root(model.comm, write)
    header = ["", "unknowns", "estimate", "energy error", "L2 error", "stepping seconds"]
    job.console.table([header, *printed], summary["warnings"])
    if failure:
        raise SolverError(
            f"{sum(s is None for s in solutions)} of the solves failed; the others are in {out}"
        )


def _parse(text: str) -> tuple[str, list[float]]:
    name, _, values = text.partition("=")
    try:
        if ":" in values:
            first, last, count = values.split(":")
            if not 1 <= int(count) <= MAX_VALUES:
                raise InputError(f"a sweep takes 1 to {MAX_VALUES:,} values")
            numbers = np.linspace(float(first), float(last), int(count)).tolist()
        else:
            numbers = [float(value) for value in values.split(",")]
        if not np.isfinite(numbers).all():
            raise InputError("a value is not finite")
    except ValueError as error:
        raise InputError(
            f"--vary {text!r} is not NAME=A,B,C or NAME=FIRST:LAST:COUNT ({error})"
        ) from None
    return name.strip(), numbers


def _validate(job: Job, parameters: dict[str, list[float]]) -> None:
    if not parameters:
        raise InputError("nothing to sweep: give --vary NAME=VALUES, or sweep.parameters")
    for name in parameters:
        if name not in job.model.constants:
            raise InputError(f"cannot sweep {name!r}: it is not in equation.parameters")
        if name in job.model.kappa_parameters():
            raise InputError(f"cannot sweep {name!r}: kappa holds it, and a sweep keeps one basis")
        if not any(name in formula.names for formula in job.model.equation_formulas()):
            raise InputError(f"cannot sweep {name!r}: no formula holds it")
    if len({len(values) for values in parameters.values()}) > 1:
        raise InputError("parameters are swept together, so each needs the same number of values")


def _file(index: int) -> str:
    return f"solutions/{index:04}.npz"


def _row(index: int, solution: Solution) -> dict[str, Any]:
    problem, u, row = solution.problem, solution.values, folder.report_row(solution.history[-1])
    return {key: row[key] for key in ("dofs", "estimate", "energy", "h1", "l2")} | {
        "u_norm": matrix_norm(problem, problem.mass, u),
        "u_min": problem.comm.allreduce(u.min(initial=np.inf), op=MPI.MIN),
        "u_max": problem.comm.allreduce(u.max(initial=-np.inf), op=MPI.MAX),
        "full_assemblies": solution.deim and solution.deim.full_assemblies,
        "stepping_seconds": solution.seconds["stepping"],
        "reference_stepping_seconds": solution.reference and solution.reference.seconds["stepping"],
        "file": _file(index),
    }
