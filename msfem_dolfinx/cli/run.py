"""`msfem run`."""

import json
from pathlib import Path
from typing import Any

from ..io.series import Series
from ..io.solution import write_solution
from ..io.stored import Checkpoint, RunKeeper
from ..parallel import on_root
from ..results import Solution, State
from ..solving import Plan, solve
from ..stepping.loop import time_grid
from . import folder
from .console import percent
from .job import Job
from .model import Model
from .plots import draw_overview
from .preparation import store_modes


def run(job: Job, resume: bool) -> None:
    model, out, console, comm = job.model, job.out, job.console, job.model.comm
    job.try_start()
    job.require_apart(folder.RUN_FILES)
    case, options = model.case, job.prepare()
    resumed = resume and on_root(comm, (out / folder.CHECKPOINT).exists)
    if resumed:
        console.say(f"resuming from {out / folder.CHECKPOINT}")
    elif resume:
        console.say(f"there is no checkpoint in {out}: starting from the beginning")
    if case.time and (resumed or case.output.checkpoint_every):
        kind, every = Checkpoint if resumed else NewCheckpoint, case.output.checkpoint_every
        options["checkpoint"] = kind(
            out / folder.CHECKPOINT, every, resume=True, label=_label(model)
        )

    solution = solve(
        model.problem,
        job.basis,
        **options,
        reference=job.reference,
        reports=case.output.reports,
        watch=Frames(job),
        progress=console.progress,
    )
    if "deim" in options:
        store_modes(model, options["deim"].record, console)
    summary = job.summary(solution.warnings) | _results(solution, job)
    write_solution(out / "solution.npz", solution.u)

    def write_tables() -> None:
        folder.write_csv(out / "history.csv", [folder.report_row(r) for r in solution.history])
        if job.basis:
            folder.write_csv(out / "eigenvalues.csv", folder.eigenvalue_rows(job.basis))

    on_root(comm, write_tables)
    draw_overview(out / "overview.png", job.title, solution, job.basis)
    # The summary comes last: where it exists, the run is complete.
    on_root(comm, lambda: folder.write_json(out / "summary.json", summary))
    console.table(_table(summary, solution, out), summary["warnings"])


def _label(model: Model) -> str:
    """The equation as it is written, without blanks and without parameters that it does not use."""
    equation, formulas = model.case.equation, model.equation_formulas()
    used = {k: v for k, v in equation.parameters.items() if any(k in f.names for f in formulas)}
    sides = {name: [side.value, side.flux] for name, side in model.case.boundary.items()}
    texts = [equation.source, equation.initial, equation.quadrature_degree, used, sides]
    return json.dumps(texts, sort_keys=True).replace(" ", "")


class NewCheckpoint(Checkpoint):
    """Pays no heed to an earlier run's file, which `Frames` clears before the first save."""

    def keeper(self, plan: Plan) -> RunKeeper:
        return RunKeeper(self, plan, afresh=True)


class Frames:
    """Writes the ParaView series: the first and the last step, and those that the case asks for.

    Earlier results are cleared only once a step is taken, so a run that cannot start loses none.
    """

    def __init__(self, job: Job) -> None:
        case, self._job = job.model.case, job
        self._last = len(time_grid(case.time.step, case.time.end)) - 1 if case.time else 1
        self._every = case.output.series_every or self._last
        self._series: Series | None = None
        self._initial: State | None = None

    def __call__(self, state: State) -> None:
        if state.step == 0:
            self._initial = state
            return
        if self._series is None:
            # The first state of a resumed run is the one after the checkpoint.
            keep = state.time * (1 - 0.5 / state.step) if state.step > 1 else None
            self._job.clear(folder.FINAL_FILES if keep else folder.RUN_FILES)
            self._series = Series(self._job.out, self._job.model.problem.kappa, keep_until=keep)
            if self._initial:
                self._series.write(self._initial.u, 0.0)
        if state.step % self._every == 0 or state.step == self._last:
            self._series.write(state.u, state.time)


def _results(solution: Solution, job: Job) -> dict[str, Any]:
    seconds = job.seconds | solution.seconds
    seconds["setup"] = job.seconds["setup"] + solution.seconds["setup"]
    results: dict[str, Any] = {
        "coarse_dofs": solution.dofs if job.basis else None,
        "steps": solution.steps,
        "estimate": solution.estimate,
        "seconds": seconds,
    }
    if solution.reference and solution.errors:
        # The reference shares the mesh and the forms, and adds its factorization.
        fine = solution.reference.seconds
        shared = seconds["setup"] if job.basis else job.seconds["setup"]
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


def _table(summary: dict[str, Any], solution: Solution, out: Path) -> list[tuple[str, str]]:
    rows = [("fine unknowns", f"{summary['fine_dofs']:,}")]
    if basis := summary["basis"]:
        low, high = basis["modes"]
        modes, grid = (
            f"{low} to {high}" if low < high else low,
            " x ".join(map(str, basis["coarse"])),
        )
        rows.append(
            (
                "coarse unknowns",
                f"{solution.dofs:,} ({basis['method']}, {grid} cells, {modes} a node)",
            )
        )
        rows.append(("estimated energy error", percent(solution.estimate)))
    if errors := solution.errors:
        text = f"energy {percent(errors.energy)}, H1 {percent(errors.h1)}, L2 {percent(errors.l2)}"
        rows.append(("true error", text))
    if solution.steps:
        rows.append(("steps", f"{solution.steps:,}"))
    if deim := solution.deim:
        text = f"{deim.modes} modes, {deim.points} points, {deim.full_assemblies} full assemblies"
        rows.append(
            ("DEIM", text + (f", aside for {deim.steps_aside} steps" if deim.steps_aside else ""))
        )
    for label, key in (("seconds", "seconds"), ("fine seconds", "reference_seconds")):
        if key in summary:
            rows.append((label, ", ".join(f"{k} {v:.2f}" for k, v in summary[key].items())))
    return [*rows, ("results", str(out))]
