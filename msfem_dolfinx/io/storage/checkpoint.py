"""Checkpoints, and the fingerprint that tells one run from another."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path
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
from ...support.arguments import integer
from ...support.errors import InputError
from ...support.parallel import Array, on_root, scrambled, total
from . import fingerprint
from .container import Stored, read_store, write_store
from .migration import from_version_1

# Listed by name, so that an option that is added later leaves old fingerprints valid.
_BASIS_OPTIONS = "method boundary modes threshold accuracy oversampling snapshots seed"
_DEIM_OPTIONS = "tolerance points regions guard start max_modes"
_ONLINE_OPTIONS = "method tolerance levels uniform share operator max_functions"


@dataclass(frozen=True)
class Checkpoint:
    """A file in which `solve` keeps its state. It is replaced atomically.

    Attributes:
        path: The file.
        every: Save after this many steps, and at the end. None only resumes, and saves nothing.
        resume: Go on from the file if it exists, on any number of ranks. `end` may be later than
            it was; all else must be the same. Without this or `overwrite`, an existing file is an
            error.
        overwrite: Start from the beginning, and replace an existing file at the first save.
        label: Anything else that must be the same. The source and the boundary data are compared
            by their values at sample states and times, so their text is a good label.
    """

    path: str | Path
    every: int | None = None
    _: KW_ONLY
    resume: bool = False
    overwrite: bool = False
    label: str = ""

    def __post_init__(self) -> None:
        if self.every is not None:
            integer("the steps between checkpoints", self.every)
        elif not self.resume:
            raise InputError("a Checkpoint without `every` would save nothing")
        if self.resume and self.overwrite:
            raise InputError("a Checkpoint can resume or overwrite, not both")

    def open(
        self, setting: Setting, reduction: Reduction
    ) -> tuple[Stored | None, Callable[[Stored], None]]:
        file = CheckpointFile(self, setting, reduction)
        return file.load(), file.save

    def anew(self) -> "Checkpoint | None":
        """For a run that starts over."""
        return replace(self, resume=False, overwrite=True) if self.every else None


class CheckpointFile:
    """Saves a run's state, and refuses that of another run."""

    def __init__(self, checkpoint: Checkpoint, setting: Setting, reduction: Reduction) -> None:
        self._checkpoint, self._setting = checkpoint, setting
        self._fingerprint = of_setting(setting, reduction)
        self._fingerprint["equation"] = fingerprint.of_options(checkpoint.label)
        self._timed: list[str] = []

    def load(self) -> Stored | None:
        path, problem = Path(self._checkpoint.path), self._setting.problem
        if self._checkpoint.overwrite or not on_root(problem.comm, path.exists):
            return None
        if not self._checkpoint.resume:
            raise InputError(f"{path} holds an earlier run: resume it, or remove it")
        stored = read_store(path, problem.V, "checkpoint", self._fingerprint)
        if len(problem.parts) > 1:
            stored.nodal = {name: rows.T.ravel() for name, rows in stored.nodal.items()}
        steps, step, time = self._setting.steps, stored.meta["step"], stored.meta["time"]
        if isinstance(steps, EqualSteps):
            beyond, last = step > steps.count, step == steps.count
        else:
            beyond, last = time > steps.end, time == steps.end
        if beyond:
            raise InputError(f"{path} is at t = {time:g}, which is after the end")
        if last and [report["step"] for report in stored.meta["history"][-1:]] != [step]:
            raise InputError(
                f"{path} is at the end of this run, but has no report of it: go further"
            )
        data = self._up_to(stored), self._near(stored.nodal["u0"], time)
        if (stored.meta["timed"], stored.meta["source"]) != data:
            raise InputError(f"{path} was made with another source or other boundary data")
        if stored.version == 1:
            self._timed = []  # its steps are counted otherwise
            return from_version_1(stored, steps.length if isinstance(steps, EqualSteps) else None)
        return stored

    def save(self, state: Stored) -> None:
        V, meta = self._setting.problem.V, state.meta
        meta["timed"] = self._up_to(state)
        meta["source"] = self._near(state.nodal["u0"], meta["time"])
        if len((problem := self._setting.problem).parts) > 1:  # a column for each field
            state = replace(state, nodal={n: problem.split(u).T for n, u in state.nodal.items()})
        write_store(self._checkpoint.path, V, "checkpoint", self._fingerprint, state)

    def _near(self, u: Array, time: float) -> str:
        """A digest of the source at the values that the run has reached."""
        pairs = zip(self._setting.parts, self._setting.problem.split(u), strict=True)
        return "".join(
            _of_source(part, v * (1 + _probe(part.problem) / 20), time) for part, v in pairs
        )

    def _up_to(self, state: Stored) -> list[str]:
        """Digests of data that changes with time, at ever wider steps up to this one."""
        parts, times, step = self._setting.parts, self._setting.steps.times, state.meta["step"]
        if "steps" in state.shared:  # error-controlled ones
            times = np.append(0.0, state.shared["steps"][:, 0])
            step = len(times) - 1
        if any(p.problem.source.depends_on_time or p.problem.boundary.timed for p in parts):
            steps = np.unique((1.3 ** np.arange(80)).astype(np.int64))
            for k in steps[steps <= step][len(self._timed) :]:
                digests = (
                    fingerprint.of_options(_of_data(part, float(times[k]))) for part in parts
                )
                self._timed.append("".join(digests))
        return self._timed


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
    return fingerprint.of_options([_of_data(part, t) for part in setting.parts for t in times])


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
        | _of_data(setting, 0.0)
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


def _of_data(setting: Setting, time: float) -> dict[str, str]:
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
