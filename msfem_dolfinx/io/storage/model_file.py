"""Reduced models in files. `docs/formats.md` describes them."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from dolfinx import fem

from ...driver.reduction import Reduction
from ...estimate.scale import Estimate
from ...problem.problem import Problem
from ...reduced.model.family import Family
from ...reduced.model.interpolated import InterpolatedModel
from ...reduced.model.reduced_model import ReducedModel
from ...reduced.model.runs import Runs
from ...reduced.model.stage_table import boundary_sketch, mixer
from ...stepping.discretization import Stored
from ...stepping.setting import checked_setting
from ...support.errors import InputError, Note
from ...support.parallel import Array, one_thread, total
from . import fingerprint
from .container import read_store, write_store
from .run_fingerprint import of_later_data, of_setting


def save_model(path: str | Path, model: ReducedModel) -> None:
    """Write a reduced model, atomically. Any number of ranks can read it."""
    if not isinstance(model.stepping["scheme"], str):
        raise InputError("a model with a Scheme of your own cannot be stored")
    trial, nodal = model.family.trials[0], {"functions": model.functions.T}
    if model.problem.laws:
        count, signature = len(model.problem.parts), _of_laws(model.family, model.stepping, trial)
        nodal = {
            "functions": model.functions.reshape(model.size, count, model.problem.owned // count).T
        }
    else:
        nodal["state"] = _typical_state(model)
        signature = _signature(model.runs, trial, nodal["state"])
    meta = {
        "ranges": model.ranges,
        "stepping": model.stepping,
        "error": model.error,
        "record_error": model.record_error,
        "step_error": model.step_error,
        "calibration": model.calibration,
        "notes": [text for text in model.warnings if isinstance(text, Note)],
        "warnings": model.warnings,
        "training": model.training,
        "trial": trial,
        "signature": signature,
    }
    stored = Stored(meta, model.arrays, nodal)
    write_store(path, model.problem.V, "model", fingerprint.of_mesh(model.problem.V), stored)


@one_thread()
def load_model(
    path: str | Path,
    problem: Problem,
    parameters: Sequence[fem.Constant] | Mapping[str, fem.Constant],
) -> ReducedModel:
    """Read a reduced model. All ranks must call it.

    Args:
        path: The file.
        problem: The one that was reduced. Its parameters may have any values.
        parameters: Their Constants, in the order in which `reduce` got them, or by their names.

    Raises:
        InputError: If the file is damaged, or is for another problem.
    """
    stored = read_store(path, problem.V, "model", fingerprint.of_mesh(problem.V))
    meta, ranges = stored.meta, stored.meta["ranges"]
    if isinstance(parameters, Mapping):
        parameters = [parameters[name] for name in ranges if name in parameters]
    if len(parameters) != len(ranges):
        raise InputError(f"{path} is a model with these parameters: {', '.join(ranges)}")
    if problem.may_lump and "mass" in meta["signature"]:  # its training has chosen so
        problem = problem.renewed(mass="lumped")
    family = Family(problem, dict(zip(parameters, ranges.values(), strict=True)), list(ranges))
    then, functions = meta["signature"], np.ascontiguousarray(stored.nodal["functions"].T)
    if ("laws" in then) != bool(problem.laws):
        raise InputError(f"{path} is a model of another problem: it differs in its laws or fields")
    if problem.laws:
        now = _of_laws(family, meta["stepping"], meta["trial"])
    else:
        runs = Runs(family, meta["stepping"])
        now = _signature(runs, meta["trial"], stored.nodal["state"])
    names = fingerprint.compared(then, now, stored.version)
    if differing := [name for name in names if not _same(then.get(name), now.get(name))]:
        raise InputError(
            f"{path} is a model of another problem: it differs in {', '.join(differing)}. "
            "Reduce this problem to another file"
        )
    model: ReducedModel
    if problem.laws:
        functions = functions.reshape(len(functions), problem.owned)
        model = InterpolatedModel(family, meta["stepping"], stored.shared, functions)
    else:
        model = ReducedModel(runs, stored.shared, functions)
    model.error, model.training = Estimate(*meta["error"]), meta["training"]
    model.record_error, model.step_error = meta.get("record_error"), meta.get("step_error")
    model.calibration = np.array(meta.get("calibration", meta["error"]))
    notes = meta.get("notes", [])
    model.warnings = [Note(text) if text in notes else text for text in meta["warnings"]]
    return model


def _of_laws(family: Family, stepping: dict, values: Array) -> dict[str, object]:
    with family.at(np.array(values)) as problem:
        setting = checked_setting(problem, **stepping)
        first = problem.parts[0]
        (weights,) = mixer(first, np.arange(first.owned), 1)
        places = total(problem.comm, np.array([weights[n] @ w for n, w in first.probes.values()]))
        names = [[term.name for term in part.boundary.terms] for part in problem.parts]
        return of_setting(setting, Reduction()) | {
            "later data": of_later_data(setting),
            "probes": places.tolist(),
            "names of sides, wells and probes": fingerprint.of_options([names, [*problem.probes]]),
        }


def _typical_state(model: ReducedModel) -> Array:
    return model.integrate(model.family.centre[None]).ends[0] @ model.functions


def _signature(runs: Runs, values: Array, state: Array) -> dict[str, object]:
    """The problem at these values, as digests and as random sums of its data."""
    with runs.family.at(np.array(values)) as problem:
        comm, weights = problem.comm, mixer(problem, np.arange(problem.owned), 2)
        reaction, stages = fingerprint.sampled_reaction(runs.setting(problem)), runs.stages
        keys, pulses = runs.cell_keys, problem.jumps(runs.central.duration)
        times = [stage.when for stage in stages[:: len(stages) // 12 + 1]]
        times += ((pulses[1:] + pulses[:-1]) / 2)[:12].tolist()
        # The source is known by its values at the states that matter, and at some others.
        states = [
            problem.at_nodes.initial_values(),
            state,
            state * (1 + weights[0] / 10),
            2 * weights[0],
        ]
        sources = [
            np.nan_to_num(reaction.rates(u, time)[0], posinf=0, neginf=0) @ (keys / 2.0**64 - 0.3)
            for u, time in [*((u, 0.0) for u in states), *((state, time) for time in times)]
        ]
        sums = {
            "initial state": total(comm, weights @ states[0]),
            "probes": total(
                comm, np.array([weights[0, n] @ w for n, w in problem.probes.values()])
            ),
            "source": np.append(total(comm, np.array(sources)), pulses.sum()),
            "boundary data and wells": np.ravel(
                [
                    np.cos(np.arange(len(stages))) @ t[:, :4]
                    for t in boundary_sketch(problem.at_nodes, stages)
                ]
            ),
        }
        names = [[term.name for term in problem.boundary.terms], list(problem.probes)]
        return (
            fingerprint.of_medium(problem)
            | {name: numbers.tolist() for name, numbers in sums.items()}
            | {
                "names of sides, wells and probes": fingerprint.of_options(names),
                "quadrature": str(problem.source.quadrature_degree),
            }
        )


def _same(then: object, now: object) -> bool:
    if isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        return bool(np.allclose(then, now, 1e-7, 1e-12 * np.abs(then).max(initial=0)))
    return then == now
