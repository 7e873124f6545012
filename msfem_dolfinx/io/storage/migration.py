"""What a checkpoint of format version 1 becomes in version 2."""

import numpy as np

from ...stepping.discretization import Stored

_VECTORS = "error", "earlier", "pending", "reaction"


def from_version_1(stored: Stored, step: float | None) -> Stored:
    """`step` is the length of equal steps. Error-controlled ones start up from the last state."""
    meta, shared, nodal = stored.meta, stored.shared, stored.nodal
    count = sum(f"u{k}" in nodal for k in range(3)) if step else 1
    meta["times"] = [meta["time"] - k * (step or 0.0) for k in range(count)]
    meta["jacobians"], system = [], meta.pop("space")
    meta.setdefault("swing", 0.0)
    if "steps" in shared:
        shared["steps"] = _single_steps(shared["steps"])
    if "gauges" in meta:
        meta["columns"] = meta.pop("gauges")
    if "credit" in system:
        levels, system["budget"] = system.pop("levels", []), system.pop("credit")
        meta["deim"] = {"costs": system, "levels": levels}
    elif system:
        meta["online"] = system
        if "linearized" in nodal and step:
            nodal["jacobian0"] = nodal.pop("linearized")
            meta["jacobians"] = [[system["linearized"], 1 / step, 1.0, 4, 0]]
    length, since, taken, lost, familiar = meta.pop("windows", [0, 0, 0, True, 0])
    if not lost:
        meta["windows"] = {"length": length, "since": since, "familiar": familiar}
        error, earlier, pending, reaction = (nodal.pop(f"estimate {name}") for name in _VECTORS)
        nodal["errors"] = np.column_stack(
            [error, earlier, error, pending, reaction][: 4 + bool(taken)]
        )
        nodal["error"] = error
    return stored


def _single_steps(rows: np.ndarray) -> np.ndarray:
    """A row was a time, a weight, and whether it stood for the three equal steps of a start-up."""
    steps, before = [], 0.0
    for time, weight, starts_up in rows.tolist():
        if starts_up:
            length = (time - before) / 3
            steps += [(before + length, length), (before + 2 * length, weight)]
        steps.append((before := time, weight))
    return np.array(steps)
