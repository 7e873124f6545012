"""`msfem sweep`."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from ..case.case import Case
from ..case.preparation import case_reduction, store_modes
from ..driver.solution import Solution
from ..io.results import folder
from ..io.results.folder import OutputFolder
from ..io.results.npz import write_solution
from ..plot.figures import draw_sweep
from ..problem.norms import matrix_norm
from ..reduced.sweep import SweepError
from ..reduced.sweep import sweep as solve_all
from ..support.arguments import fraction
from ..support.console import Console, percent
from ..support.errors import InputError, SolverError
from ..support.parallel import on_root
from ..support.stopwatch import Stopwatch
from .summary import common_summary

MAX_VALUES = 100_000


def sweep(
    case: Case, out: OutputFolder, console: Console, clock: Stopwatch, given: Namespace
) -> None:
    vary, compress, keys, table = given.vary, given.compress, case.keys, case.keys.sweep
    varied = dict(map(parse_vary, vary))
    if len(varied) < len(vary):
        raise InputError("--vary names a parameter twice: list all its values in one")
    table.parameters = varied or table.parameters
    table.compress = table.compress if compress is None else fraction("--compress", compress)
    _validate(case, table.parameters)
    out.require_apart(folder.SWEEP_FILES, case.inputs())
    with clock("offline"):
        reduction = case_reduction(case, console)
    failure: SweepError | None = None
    solutions: Sequence[Solution | None]
    try:
        solutions = solve_all(
            case.problem,
            reduction.basis,
            {case.constants[name]: values for name, values in table.parameters.items()},
            **keys.time.given("tolerance") if keys.time else {},
            time_tolerance=keys.time.tolerance if keys.time else None,
            estimate=None if table.compress else keys.solve.estimate,
            deim=reduction.deim,
            online=reduction.online,
            petsc_options=keys.petsc or None,
            compress=table.compress,
            reference=given.reference,
            progress=console.progress,
        )
    except SweepError as error:
        if not any(error.solutions):
            raise
        solutions, failure = error.solutions, error
    if reduction.deim:
        store_modes(case, reduction.deim.record, console)
    out.clear(folder.SWEEP_FILES)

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
        function = case.problem.function(solution.values, function)
        write_solution(out.path / solution_file(k), function)
    warnings += str(failure).splitlines() if failure else []
    summary: dict[str, Any] = common_summary(case, reduction, warnings) | {
        "seconds": clock.seconds,
        "runs": rows,
    }

    def write() -> None:
        folder.write_csv(out.path / "sweep.csv", rows)
        draw_sweep(out.path / "sweep.png", case.name, next(iter(rows[0])), rows)
        folder.write_json(out.path / "sweep.json", summary)

    on_root(case.comm, write)
    header = ["", "unknowns", "estimate", "energy error", "L2 error", "stepping seconds"]
    console.table([header, *printed], summary["warnings"])
    if failure:
        failed = sum(solution is None for solution in solutions)
        raise SolverError(f"{failed} of the solves failed; the others are in {out.path}")


def parse_vary(text: str) -> tuple[str, list[float]]:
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


def _validate(case: Case, parameters: dict[str, list[float]]) -> None:
    if case.keys.solve.accuracy:
        raise InputError("a sweep keeps one space, so it cannot follow solve.accuracy: remove it")
    if not parameters:
        raise InputError("nothing to sweep: give --vary NAME=VALUES, or sweep.parameters")
    for name in parameters:
        if name not in case.constants:
            raise InputError(f"cannot sweep {name!r}: it is not in equation.parameters")
        if name in case.kappa_parameters():
            raise InputError(
                f"cannot sweep {name!r}: kappa holds it, or the capacity or a transfer does, "
                "and a sweep keeps one basis"
            )
        if not any(name in formula.names for formula in case.equation_formulas()):
            raise InputError(f"cannot sweep {name!r}: no formula holds it")
    if len({len(values) for values in parameters.values()}) > 1:
        raise InputError("parameters are swept together, so each needs the same number of values")


def solution_file(index: int) -> str:
    return f"solutions/{index:04}.npz"


def _row(index: int, solution: Solution) -> dict[str, Any]:
    problem, u, row = solution.problem, solution.values, folder.report_row(solution.history[-1])
    return {key: row[key] for key in ("dofs", "estimate", "energy", "h1", "l2")} | {
        "u_norm": matrix_norm(problem, problem.l2_mass, u),
        "u_min": problem.comm.allreduce(u.min(initial=np.inf), op=MPI.MIN),
        "u_max": problem.comm.allreduce(u.max(initial=-np.inf), op=MPI.MAX),
        "full_assemblies": solution.deim and solution.deim.full_assemblies,
        "stepping_seconds": solution.seconds["stepping"],
        "reference_stepping_seconds": solution.reference and solution.reference.seconds["stepping"],
        "file": solution_file(index),
        "stored": solution.stored,
        **{f"flow_{name}": value for name, value in solution.flows.items()},
        **{f"probe_{name}": value for name, value in solution.probes.items()},
    }
