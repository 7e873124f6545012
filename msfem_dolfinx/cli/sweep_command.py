"""`msfem sweep`."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..case.case import Case
from ..case.preparation import case_basis, case_reduction, store_modes
from ..case.queries import case_sweep, require_sweepable, require_values
from ..driver.solution import Solution, trust_in
from ..io.results import folder
from ..io.results.folder import OutputFolder
from ..io.results.npz import write_solution
from ..pictures.figures import draw, sweep_parts
from ..reduced.sweep import SweepError, sweep_row
from ..support.arguments import fraction
from ..support.console import Console
from ..support.display import TRUST, Trust, counted, percent
from ..support.errors import InputError, SolverError
from ..support.parallel import on_root
from ..support.stopwatch import Stopwatch
from .summary import common_summary

MAX_VALUES = 100_000


def sweep(
    case: Case, out: OutputFolder, console: Console, clock: Stopwatch, given: Namespace
) -> None:
    table, parameters = case.keys.sweep, varied(case, given.vary)
    if given.compress is not None:
        table.compress = fraction("--compress", given.compress)
    require_sweepable(case, parameters)
    out.require_apart(folder.SWEEP_FILES, case.inputs())
    with clock("offline"):
        basis = case_basis(case, console, console.progress)
        reduction = case_reduction(case, basis, console, console.progress)
    failure: SweepError | None = None
    solutions: Sequence[Solution | None]
    try:
        solutions = case_sweep(case, parameters, reduction, given.reference, console.progress)
    except SweepError as error:
        if not any(error.solutions):
            raise
        solutions, failure = error.solutions, error
    store_modes(case, reduction, console)
    out.clear(folder.SWEEP_FILES)

    rows, printed, warnings, function = [], [], [], None
    for k, solution in enumerate(solutions):
        if solution is None:
            continue
        rows.append(sweep_row(solution, solution_file(k)))
        label = ", ".join(f"{name} = {value:g}" for name, value in solution.parameters.items())
        warnings += [f"{label}: {text}" for text in solution.warnings]
        errors = [percent(rows[-1][key]) for key in ("estimate_total", "energy", "l2")]
        printed.append([label, solution.dofs, *errors, f"{solution.seconds['stepping']:.3f}"])
        function = case.problem.function(solution.values, function)
        write_solution(out.path / solution_file(k), function)
    warnings += str(failure).splitlines() if failure else []
    summary: dict[str, Any] = common_summary(case, reduction, warnings) | {
        "seconds": clock.seconds,
        "runs": rows,
    }
    write_sweep(case, out, summary)
    header = ["", "unknowns", "estimate", "energy error", "L2 error", "stepping seconds"]
    console.table([header, *printed])
    solved = [solution for solution in solutions if solution]
    worst, partial = np.max([trust_in(s).error for s in solved]), any(s.unchecked for s in solved)
    words = Trust(worst, None, summary["warnings"], partial)
    console.table(
        [(TRUST, f"{words} That is the worst of {counted(len(solved), 'solve')}.")],
        summary["warnings"],
    )
    if failure:
        failed = sum(solution is None for solution in solutions)
        raise SolverError(f"{failed} of the solves failed; the others are in {out.path}")


def write_sweep(case: Case, out: OutputFolder, summary: dict[str, Any]) -> None:
    """The table, its picture, and last the summary that holds the table's rows."""
    rows = summary["runs"]
    on_root(case.comm, lambda: folder.write_csv(out.path / "sweep.csv", rows))
    draw(case.comm, sweep_parts(rows), case.name, out.path / "sweep.png")
    on_root(case.comm, lambda: folder.write_json(out.path / "sweep.json", summary))


def varied(case: Case, texts: Sequence[str]) -> dict[str, list[float]]:
    """The values to sweep. Those of `--vary` take the place of the case's own."""
    given, table = dict(map(_parse_vary, texts)), case.keys.sweep
    if len(given) < len(texts):
        raise InputError("--vary names a parameter twice: list all its values in one")
    table.parameters = given or table.parameters
    require_values(table.parameters)
    return table.parameters


def _parse_vary(text: str) -> tuple[str, list[float]]:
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


def solution_file(index: int) -> str:
    return f"solutions/{index:04}.npz"
