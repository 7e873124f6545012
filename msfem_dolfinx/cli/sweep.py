"""`msfem sweep`."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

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

MAX_VALUES = 100_000


def sweep(job: Job, vary: list[str], compress: float | None) -> None:
    model, out, table = job.model, job.out, job.model.case.sweep
    table.parameters = dict(map(_parse, vary)) or table.parameters
    table.compress = compress or table.compress
    _validate(job, table.parameters)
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
    job.store_recorded(options)
    job.clear(folder.SWEEP_FILES)

    rows, printed, warnings, function = [], [], [], None
    for k, solution in enumerate(solutions):
        if solution is None:
            continue
        values = {name: values[k] for name, values in table.parameters.items()}
        rows.append({f"parameter_{name}": v for name, v in values.items()} | _row(solution))
        label = ", ".join(f"{name} = {value:g}" for name, value in values.items())
        warnings += [f"{label}: {text}" for text in solution.warnings]
        errors = [percent(rows[-1][key]) for key in ("estimate", "energy", "l2")]
        printed.append([label, solution.dofs, *errors, f"{solution.seconds['stepping']:.3f}"])
        function = model.problem.function(solution.values, function)
        write_solution(out / "solutions" / f"{k:04}.npz", function)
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
    if len({len(values) for values in parameters.values()}) > 1:
        raise InputError("parameters are swept together, so each needs the same number of values")


def _row(solution: Solution) -> dict[str, Any]:
    problem, u, row = solution.problem, solution.values, folder.report_row(solution.history[-1])
    return {key: row[key] for key in ("dofs", "estimate", "energy", "h1", "l2")} | {
        "u_norm": matrix_norm(problem, problem.mass, u),
        "u_min": problem.comm.allreduce(u.min(initial=np.inf), op=MPI.MIN),
        "u_max": problem.comm.allreduce(u.max(initial=-np.inf), op=MPI.MAX),
        "full_assemblies": solution.deim and solution.deim.full_assemblies,
        "stepping_seconds": solution.seconds["stepping"],
        "reference_seconds": solution.reference and solution.reference.seconds["stepping"],
    }
