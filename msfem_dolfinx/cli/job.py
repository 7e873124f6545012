"""What `run` and `sweep` share: a checked case, its offline work, and its output folder."""

import math
import time
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..deim.options import default_points
from ..errors import AccuracyWarning, InputError
from ..offline.basis import Basis
from ..online.options import Online
from ..parallel import largest, on_root
from ..solving import Plan
from ..stepping.checks import require_stable_start
from . import folder
from .case import read_case
from .console import Console
from .model import Model
from .preparation import make_basis, solve_options, validate


class Job:
    """Making one reads and checks all input, and touches no earlier result."""

    def __init__(
        self, path: Path, out: Path, reference: bool = False, overwrite: bool = False
    ) -> None:
        comm, began = MPI.COMM_WORLD, time.perf_counter()
        self.out, self.reference, self._overwrite = out, reference, overwrite
        self.title, self.console = path.name, Console(comm)
        case = on_root(comm, lambda: read_case(path))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            self.model = Model(case, path.parent, comm, reference)
        self.warnings = [str(w.message) for w in caught if w.category is AccuracyWarning]
        validate(self.model)
        if case.online and case.deim and (case.deim.file or case.deim.train):
            self.warnings.append(
                "[online] assembles in full, so deim.file and deim.train are not used"
            )
        on_root(comm, lambda: folder.require_writable(out))
        self.basis: Basis | None = None
        self.seconds = {"setup": time.perf_counter() - began, "offline": 0.0}

    def try_start(self) -> list[str]:
        """Refuse a run that could not take its first step, before any long work. Gives doubts."""
        began, case, problem = time.perf_counter(), self.model.case, self.model.problem
        plan = Plan(problem, None, **(case.time.given() if case.time else {}))
        problem.boundary.load(0.0)
        initial = problem.initial_values()
        if (
            largest(problem.comm, plan.setting.reaction.assemble(initial, plan.setting.times[1]))
            == math.inf
        ):
            raise InputError("equation.source is not finite everywhere, at the initial state")
        doubt = require_stable_start(plan.setting, plan.scheme, initial)
        self.seconds["setup"] += time.perf_counter() - began
        return [*plan.notes, *filter(None, [doubt])]

    def prepare(self) -> dict[str, Any]:
        """Do the offline work, and return the arguments for solving."""
        began = time.perf_counter()
        self.basis = make_basis(self.model, self.console)
        options = solve_options(self.model, self.basis, self.console)
        if self.basis:
            self.seconds["offline"] = time.perf_counter() - began
            self.warnings += self.basis.warnings
        return options

    def require_apart(self, names: Sequence[str]) -> None:
        """Refuse a case whose own files lie where these results go."""
        case, outputs = self.model.case, [(self.out / name).resolve() for name in names]
        tables = [case.kappa, case.basis, case.deim]
        for name in filter(None, [case.domain.mesh, *(table.file for table in tables if table)]):
            if any(self.model.path(name).resolve().is_relative_to(path) for path in outputs):
                raise InputError(f"{name} is where a result would be written: use another --out")

    def clear(self, names: Sequence[str]) -> None:
        if note := on_root(self.model.comm, lambda: folder.clear(self.out, names, self._overwrite)):
            self.console.say(note)

    def summary(self, more_warnings: Iterable[str]) -> dict[str, Any]:
        basis, used = self.basis, None
        if basis:
            counts = basis.counts[basis.counts > 0]
            used = {
                "method": basis.options["method"],
                "coarse": list(basis.coarse),
                "modes": [int(counts.min()), int(counts.max())],
                "functions": basis.size,
            }
        return {
            "fine_dofs": self.model.problem.dofs,
            "ranks": self.model.comm.size,
            "warnings": [*self.warnings, *more_warnings],
            "basis": used,
            "case": self._resolved_case(),
        }

    def _resolved_case(self) -> dict[str, Any]:
        """The case, with the defaults that the library has chosen."""
        case = self.model.case
        resolved = case.given()
        resolved["boundary"].setdefault("other", {"value": "0"})
        if self.basis:
            chosen = {key: self.basis.options[key] for key in ("method", "oversampling")}
            resolved["basis"] |= chosen | {"coarse": list(self.basis.coarse)}
        if case.deim:
            resolved["deim"].setdefault("points", default_points(case.deim.guard))
        if case.online:
            online = Online(**case.online.given())
            resolved["online"] |= {"levels": online.most_levels}
            resolved["online"] |= {"tolerance": online.goal} if online.goal else {}
        return resolved
