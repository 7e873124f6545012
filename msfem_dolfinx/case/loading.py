"""`load_case`: a case file, for Python."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import MappingProxyType
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..driver.solution import Solution, State
from ..driver.solve import solve
from ..io.storage.checkpoint import Checkpoint
from ..offline.basis import Basis
from ..offline.construction import Progress
from ..problem.problem import Problem
from ..reduced.model.reduced_model import ReducedModel
from ..support.console import Console
from ..support.errors import InputError, warn_once
from ..support.parallel import one_thread
from ..support.stopwatch import Stopwatch
from .case import Case
from .checks import case_setting, case_steps, case_times, validate
from .preparation import case_basis, case_reduction, store_modes
from .queries import case_model, case_sweep, require_sweepable, require_values


@one_thread()
def load_case(
    path: str | Path, *, comm: MPI.Comm = MPI.COMM_WORLD, progress: Progress | bool = True
) -> "LoadedCase":
    """Read and check a case file, and make its problem. All ranks must call it.

    Doubts of the input, which the command line would print, are issued as `AccuracyWarning`.

    Args:
        path: The case file. The files that it names are looked for beside it.
        comm: The ranks that share the mesh.
        progress: How the case's long work is shown: True as on the command line, False not at
            all, or by a function as for `solve`.

    Raises:
        InputError: If the case, or a file that it names, cannot be used.
    """
    if not (isinstance(progress, bool) or callable(progress)):
        raise InputError(f"progress must be True, False or a function, not {progress!r:.60}")
    case = Case(Path(path), comm)
    validate(case)
    warn_once(comm, case.warnings)
    return LoadedCase(case, progress)


class LoadedCase:
    """A case file, from `load_case`. Its methods do what the commands do, and all ranks call them.

    They return their results, and write no output folder. The only files that they write are
    those that `[basis] file` and `[deim] file` name.

    Attributes:
        parameters: The `Constant` of each name in `equation.parameters`. Set its `value` on all
            ranks, and what follows uses that value.
        warnings: The doubts of the input.
    """

    def __init__(self, case: Case, progress: Progress | bool) -> None:
        self._case, self._progress = case, progress
        self._built: Basis | None = None
        self.parameters: Mapping[str, fem.Constant] = MappingProxyType(case.constants)
        self.warnings: list[str] = case.warnings

    def __repr__(self) -> str:
        case = self._case
        facts = [f"{case.problem.dofs:,} fine unknowns"]
        facts.append(f"to t = {case.keys.time.end:g}" if case.keys.time else "steady")
        facts += [f"{name} = {float(held.value):g}" for name, held in self.parameters.items()]
        return f"<LoadedCase {case.name}: {', '.join(facts)}>"

    @property
    def problem(self) -> Problem:
        """The problem, for any function of the library.

        After a change of a parameter that κ, the capacity or a transfer holds, it is a new one, and
        all ranks must ask for it the first time.
        """
        self._follow()
        return self._case.problem

    @property
    def basis(self) -> Basis | None:
        """The basis that `[basis]` describes, or None. All ranks must ask for it the first time."""
        with self._working() as (console, progress):
            return self._basis(console, progress)

    def solve(
        self,
        *,
        reference: bool = False,
        watch: Callable[[State], Any] | None = None,
        checkpoint: Checkpoint | None = None,
    ) -> Solution:
        """Solve the case as `msfem run` does. The arguments are those of `solve`.

        `checkpoint` stands in place of `[output] checkpoint_every`, which needs a folder.
        """
        case, keys, clock = self._case, self._case.keys, Stopwatch()
        with self._working() as (console, progress):
            with clock("setup"):
                case_setting(case)
            with clock("offline"):
                reduction = case_reduction(case, self._basis(console, progress), console, progress)
            solution = solve(
                case.problem,
                reduction.basis,
                **case_steps(case).arguments(),
                accuracy=keys.solve.accuracy,
                deim=reduction.deim,
                online=reduction.online,
                estimate=keys.solve.estimate,
                reference=reference,
                reports=keys.output.reports,
                times=case_times(case),
                watch=watch,
                checkpoint=checkpoint,
                progress=progress,
                petsc_options=keys.petsc or None,
            )
            store_modes(case, reduction, console)
        if case.take_cells_for(solution):
            return self.solve(reference=reference, watch=watch, checkpoint=checkpoint)
        clock.add(solution.seconds)
        solution.seconds = clock.seconds
        solution.warnings = case.doubts(reduction.basis, solution.warnings)
        return solution

    def sweep(
        self, parameters: Mapping[str, Sequence[float]] | None = None, *, reference: bool = False
    ) -> list[Solution]:
        """Solve the case for many values, as `msfem sweep` does.

        Args:
            parameters: The values of each name. By default they are those of `[sweep]`.
            reference: Also solve each fine problem, and report true errors.
        """
        case = self._case
        values = case.keys.sweep.parameters if parameters is None else _checked(parameters)
        require_values(values)
        require_sweepable(case, values)
        with self._working() as (console, progress):
            reduction = case_reduction(case, self._basis(console, progress), console, progress)
            solutions = case_sweep(case, values, reduction, reference, progress)
            store_modes(case, reduction, console)
        for solution in solutions:
            solution.warnings = case.doubts(reduction.basis, solution.warnings)
        return solutions

    def reduce(self) -> ReducedModel:
        """Train the model that `[reduce]` describes, as `msfem reduce` does."""
        with self._working() as (_, progress):
            model = case_model(self._case, progress)
        model.warnings = self._case.doubts(None, model.warnings)
        return model

    def _follow(self) -> None:
        if self._case.follow_constants():
            self._built = None

    def _basis(self, console: Console, progress: Progress) -> Basis | None:
        self._built = self._built or case_basis(self._case, console, progress)
        return self._built

    @contextmanager
    def _working(self) -> Iterator[tuple[Console, Progress]]:
        with one_thread(), Console(self._case.comm, quiet=self._progress is not True) as console:
            self._follow()
            yield console, self._progress if callable(self._progress) else console.progress


def _checked(parameters: Any) -> dict[str, list[float]]:
    try:
        arrays = {name: np.asarray_chkfinite(v, dtype=float) for name, v in parameters.items()}
        if all(values.ndim == 1 for values in arrays.values()):
            return {name: values.tolist() for name, values in arrays.items()}
    except (AttributeError, TypeError, ValueError):
        pass
    raise InputError(f"parameters must map names to lists of numbers, not {parameters!r:.60}")
