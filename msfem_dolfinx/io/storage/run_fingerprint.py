"""The fingerprint that tells one run from another."""

from typing import Any

import numpy as np

from ...driver.reduction import Reduction
from ...mesh.numbering import cell_keys, owned_ids
from ...offline.basis import GIVEN
from ...problem.problem import Problem
from ...stepping.equal import EqualSteps
from ...stepping.fields import FieldSystem
from ...stepping.schemes import SCHEMES, STEADY, Scheme, Stage
from ...stepping.setting import Setting
from ...support.parallel import Array, scrambled, total
from . import fingerprint

# Listed by name, so that an option that is added later leaves old fingerprints valid.
_BASIS_OPTIONS = "method boundary modes threshold accuracy oversampling snapshots seed"
_DEIM_OPTIONS = "tolerance points regions guard start max_modes"
_ONLINE_OPTIONS = "method tolerance levels uniform share operator max_functions"


def of_setting(setting: Setting, reduction: Reduction) -> dict[str, str]:
    """The fingerprint of a run, at its start."""
    digests = {
        name + f" of field {k + 1}" * bool(k): digest
        for k, part in enumerate(setting.parts)
        for name, digest in _of_run(part, reduction).items()
    }
    return digests | {"laws": _of_laws(setting)} if setting.problem.laws else digests


def of_later_data(setting: Setting) -> str:
    """A digest of the data at some times of the whole run, and between its jumps."""
    jumps = np.append(setting.events.jumps, setting.duration)
    times = [*np.linspace(0, setting.duration, 13), *(jumps - np.diff(jumps, prepend=0) / 2)[:12]]
    return fingerprint.of_options([of_data_at(part, t) for part in setting.parts for t in times])


def of_source_near(setting: Setting, u: Array, time: float) -> str:
    """A digest of the source at the values that the run has reached."""
    pairs = zip(setting.parts, setting.problem.split(u), strict=True)
    return "".join(_of_source(part, v * (1 + _probe(part.problem) / 20), time) for part, v in pairs)


def _of_run(setting: Setting, reduction: Reduction) -> dict[str, str]:
    problem, steps = setting.problem, setting.steps
    ids = owned_ids(problem.V)
    described = {
        "step": f"{steps.length:.9e}"
        if isinstance(steps, EqualSteps)
        else ["tolerance", steps.tolerance],
        "scheme": _name(setting.scheme),
        "basis": reduction.basis
        and [reduction.basis.coarse, _named(reduction.basis.options, _BASIS_OPTIONS)],
        "deim": reduction.deim and _named(vars(reduction.deim), _DEIM_OPTIONS),
        "online": reduction.online and _named(vars(reduction.online), _ONLINE_OPTIONS),
    }
    if reduction.basis and reduction.basis.options["method"] == GIVEN:
        mixed = reduction.basis.prolong(np.cos(np.arange(reduction.basis.size)))
        described["basis"] = fingerprint.of_data(problem.comm, ids, mixed)
    # A solve's last digits depend on the ranks, and the rest of the fingerprint settles its answer.
    start = fingerprint.of_options("steady")
    if not problem.derives_start:
        start = fingerprint.of_data(problem.comm, ids, problem.at_nodes.initial_values())
    return (
        fingerprint.of_medium(problem)
        | {name: fingerprint.of_options(value) for name, value in described.items()}
        | {"initial state": start}
        | of_data_at(setting, 0.0)
    )


def _of_laws(setting: Setting) -> str:
    """They are known by what they make of a state near the initial one."""
    problem, system = setting.problem, FieldSystem(setting)
    rows = problem.split(problem.initial_values())
    near = np.ravel([u + (abs(u) + 1) * abs(_probe(problem.parts[0])) / 100 for u in rows])
    found = [balance.net for balance in system.balances(Stage(1.0, 0.0, None), near)]
    found += list(problem.split(system.stored(near, 0.0)))
    # Sums keep the round-off of a single entry from deciding.
    sums = total(problem.comm, np.nan_to_num(found) @ _probe(problem.parts[0]))
    return fingerprint.of_options([f"{value:.4e}" for value in sums])


def of_data_at(setting: Setting, time: float) -> dict[str, str]:
    """The source and the data are known by their values, which outlast a change in our forms."""
    problem = setting.problem.at_nodes
    comm, boundary, ids = problem.comm, problem.boundary, owned_ids(problem.V)
    return {
        "source": _of_source(setting, _probe(problem), time),
        "boundary values": fingerprint.of_data(comm, ids[boundary.fixed], boundary.values(time)),
        "fluxes": fingerprint.of_data(comm, ids[boundary.loaded], boundary.load(time)),
    }


def _of_source(setting: Setting, u: Array, time: float) -> str:
    for field in setting.problem.source.fields:  # the others would stand as they were last left
        field.x.array[:] = 0.7
    values = fingerprint.sampled_reaction(setting).rates(u, time)[0]
    return fingerprint.of_values(setting.problem.comm, cell_keys(setting.problem.V), values)


def _probe(problem: Problem) -> Array:
    """A number between -2 and 2 for each owned node."""
    return (scrambled(owned_ids(problem.V)) % np.uint64(1000)) / 251 - 2


def _name(scheme: Scheme) -> str:
    ours = [name for name, known in (SCHEMES | {"steady": STEADY}).items() if known is scheme]
    return " ".join(ours or map(_plain, (scheme.advance, scheme.integrand)))


def _named(options: dict[str, Any], names: str) -> list[Any]:
    return [_plain(options[name]) for name in names.split()]


def _plain(value: Any) -> Any:
    """An option as JSON holds it. A user's function is known by its name."""
    return getattr(value, "__name__", "function") if callable(value) else np.asarray(value).tolist()
