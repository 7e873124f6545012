"""`msfem reduce`, and `msfem sweep --model`."""

import time
from argparse import Namespace
from typing import Any

import numpy as np

from ..case.case import Case
from ..case.queries import case_model, model_stepping
from ..driver.reduction import Reduction
from ..io.atomic import atomic_path
from ..io.results import folder
from ..io.results.folder import OutputFolder
from ..io.results.npz import write_solution
from ..io.results.tables import (
    FORMAT_VERSION,
    write_json,
)
from ..io.storage.model_file import load_model, save_model
from ..problem.norms import matrix_norm
from ..reduced.model.reduced_model import Answer, ReducedModel, model_rows, model_trust
from ..support.console import Console
from ..support.display import TRUST, percent
from ..support.errors import InputError
from ..support.parallel import extremes, on_root
from ..support.stopwatch import Stopwatch
from .summary import common_summary
from .sweep_command import solution_file, varied, write_sweep

# A longer sweep is not printed whole.
PRINTED_ROWS = 50


def reduce(case: Case, out: OutputFolder, console: Console, clock: Stopwatch) -> None:
    out.require_apart(folder.MODEL_FILES, case.inputs())
    with clock("offline"):
        model = case_model(case, console.progress)
    out.clear(folder.MODEL_FILES)
    save_model(out.path / "model.h5", model)
    summary = common_summary(case, Reduction(), model.warnings)
    summary |= {"model": _described(model), "seconds": clock.seconds}
    summary["verdict"] = model_trust(model, summary["warnings"]).verdict
    on_root(case.comm, lambda: write_json(out.path / "model.json", summary))
    rows = [*model_rows(model, summary["warnings"]), ("results", str(out.path / "model.h5"))]
    console.table(rows, summary["warnings"])


def sweep_model(
    case: Case, out: OutputFolder, console: Console, clock: Stopwatch, given: Namespace
) -> None:
    if given.compress is not None:
        raise InputError("--compress and --model are two ways to reduce: give one")
    swept = varied(case, given.vary)
    out.require_apart(folder.SWEEP_FILES, [*case.inputs(), given.model])
    with clock("setup"):
        model = load_model(given.model, case.problem, case.constants)
    if model.stepping != model_stepping(case):
        raise InputError(f"{given.model} is a model for other time steps: {model.stepping}")
    if unknown := [name for name in swept if name not in model.ranges]:
        raise InputError(f"cannot sweep {unknown[0]!r}: the model has {', '.join(model.ranges)}")

    values = {name: case.keys.equation.parameters[name] for name in model.ranges} | swept
    began, answer = time.perf_counter(), model.query(values, extrapolate=given.extrapolate)
    seconds = (time.perf_counter() - began) / len(answer.values)
    rows, warnings = [], list(model.warnings)
    out.clear(folder.SWEEP_FILES)
    for k in range(len(answer.values)):
        row = {f"parameter_{name}": listed[k] for name, listed in swept.items()}
        label = ", ".join(f"{name} = {listed[k]:g}" for name, listed in swept.items())
        warnings += [f"{label}: {doubt}" for doubt in model.doubts(answer.values[k])]
        rows.append(row | _row(model, answer, k, given, out) | {"stepping_seconds": seconds})
    summary = common_summary(case, Reduction(), warnings)
    summary |= {"model": _described(model), "seconds": clock.seconds, "runs": rows}
    measured = np.max([row[norm] or 0.0 for row in rows for norm in ("energy", "l2")])
    trust = model_trust(model, summary["warnings"], measured)
    summary["verdict"] = trust.verdict

    def write_series() -> None:
        series: dict[str, Any] = {f"flow_{name}": flows for name, flows in answer.flows.items()}
        series |= {f"probe_{name}": probes for name, probes in answer.probes.items()}
        with atomic_path(out.path / "sweep.npz") as draft:
            version = FORMAT_VERSION
            np.savez(
                draft, times=answer.times, stored=answer.stored, format_version=version, **series
            )

    on_root(case.comm, write_series)
    write_sweep(case, out, summary)
    printed = [
        [*(f"{row[f'parameter_{name}']:g}" for name in swept), f"{row['stored']:.6g}"]
        + [percent(row[key]) for key in ("indicator", "energy", "l2")]
        for row in rows[:PRINTED_ROWS]
    ]
    header = [*swept, "stored", "indicator", "energy error", "L2 error"]
    console.table([header, *printed])
    console.table([(TRUST, str(trust))], summary["warnings"][:PRINTED_ROWS])


def _described(model: ReducedModel) -> dict[str, Any]:
    sizes = {"unknowns": model.size, "points": model.points, "ranges": model.ranges}
    error = model.error._asdict() | {"record": model.record_error, "steps": model.step_error}
    return sizes | {"error": error, "training": model.training}


def _row(
    model: ReducedModel, answer: Answer, k: int, given: Namespace, out: OutputFolder
) -> dict[str, Any]:
    """The columns of any other sweep. It writes the fine solution, unless that is not wanted."""
    problem = model.problem.parts[0]
    row: dict[str, Any] = {"verdict": model.verdict, "dofs": model.size}
    row["indicator"] = float(answer.indicator[k])
    row |= {"estimate": model.error.energy, "estimate_total": model_trust(model, ()).error}
    row |= dict.fromkeys(["energy", "h1", "l2", "u_norm", "u_min", "u_max"])
    row |= dict.fromkeys(["full_assemblies", "stepping_seconds", "reference_stepping_seconds"])
    row["file"] = None
    if given.reference:
        row |= answer.check(k)._asdict()
    if not given.no_fields:
        write_solution(out.path / solution_file(k), u := answer.u(k))
        values = (next(iter(u.values())) if isinstance(u, dict) else u).x.array[: problem.owned]
        row["u_min"], row["u_max"] = extremes(problem.comm, values)
        row |= {"u_norm": matrix_norm(problem, problem.l2_mass, values), "file": solution_file(k)}
    return row | {
        "stored": float(answer.stored[k, -1]),
        **{f"flow_{name}": float(flows[k]) for name, flows in answer.final_flows.items()},
        **{f"probe_{name}": float(probes[k, -1]) for name, probes in answer.probes.items()},
    }
