"""`msfem run`."""

from argparse import Namespace
from typing import Any

from ..case.case import Case
from ..case.checks import case_setting, case_steps, case_times
from ..case.preparation import case_basis, case_reduction, store_modes
from ..driver.solution import Solution, State, in_seconds, quality_rows, reading_rows, work_rows
from ..driver.solve import Outputs, solved
from ..io.results import folder
from ..io.results.folder import OutputFolder
from ..io.results.npz import write_solution
from ..io.results.series import Series
from ..io.results.tables import (
    eigenvalue_rows,
    record_rows,
    report_row,
    write_csv,
    write_json,
)
from ..io.storage.checkpoint import Checkpoint
from ..offline.basis import Basis
from ..pictures.plot import plot
from ..support.console import Console
from ..support.display import Rows, percent
from ..support.limits import MAX_STEPS
from ..support.parallel import on_root
from ..support.stopwatch import COMPILING, Stopwatch
from .summary import answers, common_summary, condition_rows, equation_label


def run(
    case: Case, out: OutputFolder, console: Console, clock: Stopwatch, given: Namespace
) -> None:
    keys, comm, path = case.keys, case.comm, out.path
    with clock("setup"):
        case_setting(case)
    out.require_apart(folder.RUN_FILES, case.inputs())
    shared = clock.seconds["setup"]
    with clock("offline"):
        basis = case_basis(case, console, console.progress)
        reduction = case_reduction(case, basis, console, console.progress)
    checkpoint, file = None, path / folder.CHECKPOINT
    resumed = given.resume and on_root(comm, file.exists)
    if resumed:
        console.say(f"resuming from {file}")
    elif given.resume:
        console.say(f"there is no checkpoint in {path}: starting from the beginning")
    if keys.time and (resumed or keys.output.checkpoint_every):
        # `Frames` moves an earlier run's file aside before the first save.
        every, label = keys.output.checkpoint_every, equation_label(case)
        checkpoint = Checkpoint(file, every, resume=resumed, overwrite=not resumed, label=label)

    reports, frames, progress = keys.output.reports, Frames(case, out), console.progress
    estimate, accuracy, times = keys.solve.estimate, keys.solve.accuracy, case_times(case)
    outputs = Outputs(estimate, given.reference, reports, frames, checkpoint, progress, times)
    steps = case_steps(case)
    solution, _, reduction = solved(case.problem, steps, reduction, accuracy, outputs, clock)
    if case.take_cells_for(solution):
        outputs.watch = Frames(case, out, cleared=True)
        solution, _, reduction = solved(case.problem, steps, reduction, accuracy, outputs, clock)
    basis = reduction.basis
    store_modes(case, reduction, console)
    solution.warnings = case.doubts(basis, solution.warnings)
    summary = common_summary(case, reduction, solution.warnings) | _results(solution, basis, shared)
    summary |= answers(solution)
    summary["case"]["equation"]["mass"] = summary["mass"]
    write_solution(path / "solution.npz", solution.u)

    def write_tables() -> None:
        write_csv(path / "history.csv", [report_row(r) for r in solution.history])
        if solution.record:
            unit = case.keys.time.unit if case.keys.time else None
            rows = record_rows(solution.record, case.start, unit)
            for name, part in solution.fields.items():
                assert part.record
                for row, *values in zip(rows, part.record.stored, part.record.source, strict=True):
                    row.update(zip((f"stored_{name}", f"source_{name}"), values, strict=True))
            write_csv(path / "record.csv", rows)
        if basis:
            write_csv(path / "eigenvalues.csv", eigenvalue_rows(basis))

    on_root(comm, write_tables)
    plot(solution, path / "overview.png", title=case.name, basis=basis)
    # The summary comes last: where it exists, the run is complete.
    on_root(comm, lambda: write_json(path / "summary.json", summary))
    rows = [*quality_rows(solution), *condition_rows(case, solution), *reading_rows(solution)]
    rows += work_rows(solution, basis)
    if "reference_seconds" in summary:
        rows.append(("fine seconds", in_seconds(summary["reference_seconds"])))
        rows += _comparison(solution, summary["reference_seconds"]) if basis else []
    console.table([*rows, ("results", str(path))], solution.warnings)


def _comparison(solution: Solution, reference_seconds: dict[str, float]) -> Rows:
    """What the basis cost in accuracy and gained in time. The fine run has made no estimate."""
    assert solution.errors and solution.estimates
    true, estimated = solution.errors.energy, solution.estimates.space.energy
    ours = sum(solution.seconds.values()) - solution.seconds[COMPILING]
    fine = sum(reference_seconds.values())
    saved = f"{fine - ours:.3g} s" if ours < fine else "none"
    times = f"{ours:.3g} s with the basis and the estimate, {fine:.3g} s on the fine grid"
    return [
        ("against the fine run", f"{percent(true)} in energy, estimated as {percent(estimated)}"),
        ("time saved", f"{saved} ({times})"),
    ]


class Frames:
    """Writes the ParaView series: the first and the last step, and those that the case asks for.

    Earlier results are cleared only once a step is taken, so a run that cannot start loses none.
    """

    def __init__(self, case: Case, out: OutputFolder, cleared: bool = False) -> None:
        self._case, self._out, self._cleared = case, out, cleared
        self._series: Series | None = None
        self._initial: State | None = None

    def __call__(self, state: State) -> None:
        if state.step == 0:
            self._initial = state
            return
        if self._series is None:
            # The first state of a resumed run is the one after the checkpoint, by a step that may
            # be far shorter than those before it.
            keep = state.time * (1 - 0.5 / MAX_STEPS) if state.step > 1 else None
            if not self._cleared:
                self._out.clear(folder.FINAL_FILES if keep else folder.RUN_FILES)
            keys, problem = self._case.keys, self._case.problem
            self._series = Series(
                self._out.path,
                problem.parts[0].kappa,
                keep,
                flux=keys.output.flux,
                cellwise=problem.cellwise,
                fields=list(keys.fields) or ["u"],
            )
        if self._initial:  # a run that starts over thereby replaces all its frames
            self._series.write(self._initial.u, 0.0)
            self._initial = None
        every = self._case.keys.output.series_every
        if state.last or (every and state.step % every == 0):
            self._series.write(state.u, state.time)


def _results(solution: Solution, basis: Basis | None, shared: float) -> dict[str, Any]:
    """`shared` is the time that the mesh and the forms took."""
    seconds, estimates = solution.seconds, solution.estimates
    assert estimates is not None
    results: dict[str, Any] = {
        "coarse_dofs": solution.dofs if basis else None,
        "steps": solution.steps,
        "estimate": solution.estimate,
        "verdict": solution.verdict,
        "elements": "cells" if solution.problem.cellwise else "nodal",
        "wells": {name: well._asdict() for name, well in solution.wells.items()},
        "mass": "lumped" if solution.problem.lumped else "consistent",
        "estimates": {
            "space": estimates.space._asdict(),
            "time": estimates.time and estimates.time._asdict(),
            "record": estimates.record,
            "flows": estimates.flows,
            "mesh": estimates.mesh and {"energy": estimates.mesh.energy, "l2": estimates.mesh.l2},
        },
        "ranges": solution.ranges and solution.ranges._asdict(),
        "unchecked": solution.unchecked,
        "route": solution.route and solution.route._asdict(),
        "seconds": seconds,
    }
    if solution.fields:
        results["fields"] = {
            name: {"stored": part.stored, "estimate": part.estimates and part.estimates.worst}
            for name, part in solution.fields.items()
        }
    if solution.reference and solution.errors:
        # The reference shares the mesh and the forms, and adds its factorization.
        fine = solution.reference.seconds
        shared = seconds["setup"] if basis else shared
        results["errors"] = solution.errors._asdict()
        results["reference_seconds"] = {
            "setup": shared + fine["setup"],
            "stepping": fine["stepping"],
        }
    if solution.deim:
        results["deim"] = solution.deim._asdict()
    if solution.levels:
        results["levels"] = [
            level._asdict() | {"errors": level.errors and level.errors._asdict()}
            for level in solution.levels
        ]
    return results
