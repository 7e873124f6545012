"""Checkpoints: the state of a run, from which it can go on."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path

import numpy as np

from ...driver.reduction import Reduction
from ...stepping.equal import EqualSteps
from ...stepping.setting import Setting
from ...support.arguments import integer
from ...support.errors import InputError
from ...support.parallel import on_root
from . import fingerprint
from .container import Stored, read_store, write_store
from .migration import from_version_1
from .run_fingerprint import of_data_at, of_setting, of_source_near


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
        data = self._up_to(stored), of_source_near(self._setting, stored.nodal["u0"], time)
        if (stored.meta["timed"], stored.meta["source"]) != data:
            raise InputError(f"{path} was made with another source or other boundary data")
        if stored.version == 1:
            self._timed = []  # its steps are counted otherwise
            return from_version_1(stored, steps.length if isinstance(steps, EqualSteps) else None)
        return stored

    def save(self, state: Stored) -> None:
        V, meta = self._setting.problem.V, state.meta
        meta["timed"] = self._up_to(state)
        meta["source"] = of_source_near(self._setting, state.nodal["u0"], meta["time"])
        if len((problem := self._setting.problem).parts) > 1:  # a column for each field
            state = replace(state, nodal={n: problem.split(u).T for n, u in state.nodal.items()})
        write_store(self._checkpoint.path, V, "checkpoint", self._fingerprint, state)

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
                    fingerprint.of_options(of_data_at(part, float(times[k]))) for part in parts
                )
                self._timed.append("".join(digests))
        return self._timed
