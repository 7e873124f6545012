"""What the summaries of `run` and `sweep` share."""

import json
from collections.abc import Iterable
from typing import Any

from ..case.case import Case
from ..deim.options import default_points
from ..driver.reduction import Reduction
from ..driver.solution import Solution, flow_texts


def common_summary(case: Case, reduction: Reduction, warnings: Iterable[str]) -> dict[str, Any]:
    """The sizes, the warnings, and the case with the defaults that the library has chosen."""
    resolved, used = case.keys.given(), None
    for tables in resolved["fields"].values() or [resolved]:
        tables["boundary"].setdefault("other", {"value": "0"})
    resolved = {
        key: value for key, value in resolved.items() if value or key not in ("fields", "maps")
    }
    time = case.keys.time
    if (
        time
        and "scheme" not in time.model_fields_set
        and (time.tolerance or case.keys.solve.accuracy)
    ):
        del resolved["time"]["scheme"]  # the default was not taken
    if basis := reduction.basis:
        counts = basis.counts[basis.counts > 0]
        used = {
            "method": basis.options["method"],
            "coarse": list(basis.coarse),
            "modes": [int(counts.min()), int(counts.max())],
            "functions": basis.size,
        }
        chosen = {key: basis.options[key] for key in ("method", "oversampling")}
        if case.keys.basis:  # else `[solve] accuracy` chose it, as `route` says
            resolved["basis"] |= chosen | {"coarse": list(basis.coarse)}
    if case.keys.deim:
        resolved["deim"].setdefault("points", default_points(case.keys.deim.guard))
    if case.keys.online and (online := reduction.online):
        resolved["online"] |= {"levels": online.most_levels}
        resolved["online"] |= {"tolerance": online.goal} if online.goal else {}
    return {
        "fine_dofs": case.problem.dofs,
        "ranks": case.comm.size,
        "warnings": case.doubts(reduction.basis, warnings),
        "sides": case.sides,
        "basis": used,
        "case": resolved,
    }


def answers(solution: Solution) -> dict[str, Any]:
    return {"flows": solution.flows, "probes": solution.probes, "stored": solution.stored}


def condition_rows(case: Case, solution: Solution | None = None) -> list[tuple[str, str]]:
    """What each side and well got, for the console; after a run, with its flow."""
    known = [*case.medium.side_names, *case.medium.joined]
    rows = {
        name: (
            f"side {name}"
            if name.rpartition(".")[2] in known or name in known
            else "all unnamed sides" + f" of {name.partition('.')[0]}" * bool(case.keys.fields),
            text,
        )
        for name, text in case.sides.items()
    }
    for name, well in case.wells.items():
        given = f"u = {well.value}" if well.rate is None else f"rate {well.rate}"
        rows[name] = f"well {name}", given
    flows = {n: f"; flow in {text}" for n, text in flow_texts(solution).items()} if solution else {}
    return [(label, " ".join(text.split()) + flows.get(n, "")) for n, (label, text) in rows.items()]


def equation_label(case: Case) -> str:
    """The equation as it is written, without blanks and without parameters that it does not use."""
    keys, equation, formulas = case.keys, case.keys.equation, case.equation_formulas()
    used = {k: v for k, v in equation.parameters.items() if any(k in f.names for f in formulas)}
    sides = {name: [side.value, side.flux or side.ambient] for name, side in keys.boundary.items()}
    texts = [equation.source, equation.initial, equation.quadrature_degree, used, sides]
    texts += [{name: [well.rate, well.value] for name, well in keys.wells.items()}] * bool(
        keys.wells
    )
    if case.problem.laws:
        texts.append([formula.text for formula in formulas])
    return json.dumps(texts, sort_keys=True).replace(" ", "")
