"""`msfem sweep`."""

from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..case.case import Case
from ..case.checks import validate
from ..case.memory import PROCESS_BYTES
from ..case.preparation import case_basis, case_reduction, store_modes
from ..case.queries import Values, case_sweep, require_sweepable, require_values
from ..driver.solution import Solution, trust_in
from ..io.results import folder
from ..io.results.folder import OutputFolder
from ..io.results.npz import write_solution
from ..io.results.tables import (
    write_csv,
    write_json,
)
from ..pictures.figures import draw, sweep_parts
from ..reduced.sweep import SweepError, sweep_row
from ..support.arguments import fraction
from ..support.console import Console
from ..support.display import TRUST, Trust, counted, percent
from ..support.errors import InputError, SolverError
from ..support.limits import require_memory
from ..support.parallel import on_root, shared_failure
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
    numbers = range(len(next(iter(parameters.values()))))
    own, first, stride = _group(case, parameters, given)
    with shared_failure(case.comm):
        with clock("offline"):
            basis = case_basis(own, console, console.progress)
            reduction = case_reduction(own, basis, console, console.progress)
        values = {name: listed[first::stride] for name, listed in parameters.items()}
        solutions: Sequence[Solution | None]
        try:
            solutions = case_sweep(own, values, reduction, given.reference, console.progress)
            failures = []
        except SweepError as error:
            solutions, failures = error.solutions, str(error).splitlines()
    if not case.comm.allreduce(any(solutions)):
        raise SolverError("\n".join(_gathered(case, own, failures)))
    out.clear(folder.SWEEP_FILES)
    with shared_failure(case.comm):
        if not first:
            store_modes(own, reduction, console)
        pairs = zip(numbers[first::stride], solutions, strict=True)
        written = [_written(solution, k, out) for k, solution in pairs if solution]
    written, failures = sorted(_gathered(case, own, written)), _gathered(case, own, failures)

    warnings = [type(text)(f"{w.label}: {text}") for w in written for text in w.trust.warnings]
    summary = common_summary(case, reduction, warnings + failures)
    worst, partial = np.max([w.trust.error for w in written]), any(w.trust.partial for w in written)
    mesh = max((w.trust.mesh for w in written if w.trust.mesh is not None), default=None)
    trust = Trust(worst, case.keys.solve.accuracy, summary["warnings"], partial, mesh)
    rows = [each.row for each in written]
    summary |= {"verdict": trust.verdict, "seconds": clock.seconds, "runs": rows}
    write_sweep(case, out, summary)
    printed = [
        [each.label, row["dofs"]]
        + [percent(row[key]) for key in ("estimate_total", "energy", "l2")]
        + [f"{row['stepping_seconds']:.3f}"]
        for each, row in zip(written, rows, strict=True)
    ]
    header = ["", "unknowns", "estimate", "energy error", "L2 error", "stepping seconds"]
    console.table([header, *printed])
    words = f"{trust} That is the worst of {counted(len(written), 'solve')}."
    console.table([(TRUST, words)], summary["warnings"])
    if failed := len(numbers) - len(written):
        raise SolverError(f"{failed} of the solves failed; the others are in {out.path}")


class Written(NamedTuple):
    """What is kept of a solve once its file is written."""

    number: int
    label: str
    row: dict[str, Any]
    trust: Trust


def _written(solution: Solution, number: int, out: OutputFolder) -> Written:
    write_solution(out.path / solution_file(number), solution.problem.function(solution.values))
    label = ", ".join(f"{name} = {value:g}" for name, value in solution.parameters.items())
    return Written(number, label, sweep_row(solution, solution_file(number)), trust_in(solution))


def _group(case: Case, parameters: Values, given: Namespace) -> tuple[Case, int, int]:
    """The case on this rank's group, that group's number, and how many there are.

    Solves that share nothing go to as many groups of ranks as the memory holds.
    """
    comm, groups = case.comm, 1
    if case.keys.solve.accuracy or case.operator_parameters() & set(parameters):
        groups = min(comm.size, len(next(iter(parameters.values()))))
    while groups > 1:
        with suppress(InputError):
            each = case.expected_bytes - PROCESS_BYTES * comm.size
            require_memory(groups * each / comm.size, "the sweep", comm)
            break
        groups //= 2
    if groups == 1:
        return case, 0, 1
    number = comm.rank * groups // comm.size
    with shared_failure(comm):
        validate(own := Case(given.case, comm.Split(number), given.reference))
    own.keys.sweep = case.keys.sweep
    return own, number, groups


def _gathered[T](case: Case, own: Case, items: list[T]) -> list[T]:
    return [item for part in case.comm.allgather([] if own.comm.rank else items) for item in part]


def write_sweep(case: Case, out: OutputFolder, summary: dict[str, Any]) -> None:
    """The table, its picture, and last the summary that holds the table's rows."""
    rows = summary["runs"]
    on_root(case.comm, lambda: write_csv(out.path / "sweep.csv", rows))
    draw(case.comm, sweep_parts(rows), case.name, out.path / "sweep.png")
    on_root(case.comm, lambda: write_json(out.path / "sweep.json", summary))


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
