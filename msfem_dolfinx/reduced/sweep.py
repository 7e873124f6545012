"""`sweep`: many solves that share a basis, its operators and all compiled forms."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from ..deim.deim_space import DeimSpace
from ..deim.options import Deim
from ..driver.observers import Observer, observed_run
from ..driver.reduction import Reduction
from ..driver.solution import Solution, State
from ..driver.solve import conclude, reporting
from ..linalg.distributed import Options
from ..offline.basis import Basis
from ..offline.construction import Progress
from ..online.options import Online
from ..problem.norms import matrix_norm
from ..problem.problem import Problem
from ..stepping.control import AdaptiveSteps
from ..stepping.fine_space import FineSpace
from ..stepping.schemes import Scheme
from ..stepping.setting import Setting, checked_setting
from ..stepping.space import Space
from ..support.arguments import fraction, integer, one_of
from ..support.errors import InputError, SolverError
from ..support.parallel import Array, extremes, one_thread
from .compression import CompressedBasis, CompressedSpace, OutOfSpan, offset_state, variation

ESTIMATOR_BYTES = 2**29
# An offset may be thousands of times the variation, so POD must keep it that much better.
OFFSET_WEIGHT = 1e3


class SweepError(SolverError):
    """Some solves of a sweep failed. `solutions` has the others, and None for these."""

    def __init__(self, message: str, solutions: list[Solution | None]) -> None:
        super().__init__(message)
        self.solutions = solutions


@one_thread()
def sweep(
    problem: Problem,
    basis: Basis | None,
    parameters: Mapping[fem.Constant, Sequence[float]],
    *,
    step: float | None = None,
    end: float | None = None,
    time_tolerance: float | None = None,
    scheme: str | Scheme = "implicit-euler",
    deim: Deim | None = None,
    online: Online | None = None,
    compress: float | None = None,
    estimate: str | None = None,
    reference: bool = False,
    reports: int = 1,
    names: Sequence[str] | None = None,
    progress: Progress | None = None,
    petsc_options: Options | None = None,
    petsc_options_prefix: str = "msfem_",
) -> list[Solution]:
    """Solve once for each value of some Constants. All ranks must call it.

    What DEIM learns in one solve serves the next. The Constants get their values back.
    The arguments that are not listed are those of `solve`.

    Args:
        problem: Its source, initial state and boundary data may hold the Constants.
        basis: The multiscale space. With None, the fine problem is solved.
        parameters: The values of each Constant. Solve k takes the k-th of each.
        compress: Solve in a POD basis of earlier coarse trajectories, as long as the estimated
            relative distance to the coarse solution stays under this. Otherwise the solve is
            repeated in the coarse space, and extends the POD basis. It needs `deim`.
        estimate: As for `solve`. With `compress` it can only be `"residual"`.
        reference: Also solve each fine problem, and report true errors.
        reports: The rows of each history.
        names: One for each Constant, for each solution's `parameters` and for `plot`.
        progress: Called with the name of a stage, the work done and the work in all.

    Returns:
        The solutions, in the order of the values.

    Raises:
        SweepError: After all solves, if any failed.
    """
    counts = {len(values) for values in parameters.values()}
    if len(counts) != 1 or not all(isinstance(key, fem.Constant) for key in parameters):
        raise InputError("parameters must map Constants to lists of values of one length")
    problem = problem.current()
    count, names = counts.pop(), names or [f"parameter {k + 1}" for k in range(len(parameters))]
    if not len(set(names)) == len(names) == len(parameters):
        raise InputError("names must hold a different name for each parameter")
    setting = checked_setting(
        problem, step, end, scheme, petsc_options, petsc_options_prefix, time_tolerance
    )
    reduction = Reduction(basis, deim, online)
    if basis is not None:
        basis.require_fits(problem)
    estimate = estimate or ("residual" if compress else "full")
    one_of("estimate", estimate, ["residual"] if compress else ["full", "residual"])
    queries = Queries(
        setting, reduction, compress, estimate == "full", reference, integer("reports", reports)
    )
    # The ends and the middle come first, so that what is learned interpolates the rest.
    order = list(dict.fromkeys([0, count - 1, count // 2, *range(count)])) if count else []
    originals = {constant: constant.value.copy() for constant in parameters}
    solutions, failures = {}, []

    def take(k: int) -> None:
        for constant, values in parameters.items():
            constant.value = values[k]

    try:
        for k in order:
            take(k)
            if not problem.is_current():
                raise InputError(
                    "cannot sweep a Constant that kappa holds, or the capacity or a transfer: a "
                    "sweep keeps its operators"
                )
        setting.notes += [
            f"Constant {k + 1} of the sweep changes nothing: the problem must hold the Constant "
            "itself, not its value"
            for k, (constant, values) in enumerate(parameters.items())
            if _is_idle(problem, constant, values)
        ]
        for done, k in enumerate(order):
            take(k)
            try:
                solutions[k] = conclude(queries.solve(), setting, reduction)
                held = (constant.value.tolist() for constant in parameters)
                solutions[k].parameters = dict(zip(names, held, strict=True))
            except (SolverError, InputError) as error:
                at = ", ".join(str(values[k]) for values in parameters.values())
                failures.append(f"at the sweep's value {at}: {error}")
                queries.forget()
            if progress:
                progress("sweep", done + 1, count)
    finally:
        for constant, value in originals.items():
            constant.value = value
    if failures:
        raise SweepError("\n".join(failures), [solutions.get(k) for k in range(count)])
    return [solutions[k] for k in range(count)]


def sweep_row(solution: Solution, file: str | None = None) -> dict[str, Any]:
    """One solve as a row of a sweep's table. Collective."""
    problem, u, reference = solution.problem, solution.values, solution.reference
    least, greatest = extremes(problem.comm, u)
    return {
        **{f"parameter_{name}": value for name, value in solution.parameters.items()},
        "dofs": solution.dofs,
        "estimate": solution.estimate,
        "estimate_total": solution.estimates and max(solution.estimates.total),
        **{norm: getattr(solution.errors, norm, None) for norm in ("energy", "h1", "l2")},
        "u_norm": matrix_norm(problem, problem.l2_mass, u),
        "u_min": least,
        "u_max": greatest,
        "full_assemblies": solution.deim and solution.deim.full_assemblies,
        "stepping_seconds": solution.seconds["stepping"],
        "reference_stepping_seconds": reference and reference.seconds["stepping"],
        "file": file,
        "stored": solution.stored,
        **{f"flow_{name}": value for name, value in solution.flows.items()},
        **{f"probe_{name}": value for name, value in solution.probes.items()},
    }


def _is_idle(problem: Problem, constant: fem.Constant, values: Sequence[float]) -> bool:
    """Whether different values all give one problem. It leaves the Constant at any of them."""
    # A function of t may read the Constant at any time, which is too much to try.
    if problem.boundary.timed or len(np.unique(values, axis=0)) < 2:
        return False
    first = None
    for value in values:
        constant.value = value
        try:
            data = np.concatenate([problem.data(), problem.initial_values()])
        except InputError:  # that solve will report it
            return False
        first = data if first is None else first
        if problem.comm.allreduce(not np.array_equal(data, first)):
            return False
    return True


class Snapshots(Observer):
    """Keeps some coarse states of a run, of unit norm."""

    def __init__(self, space: DeimSpace) -> None:
        steps = len(space.setting.steps.times) - 1
        # Early steps change most, so they are sampled more densely.
        self._kept = {
            *np.geomspace(1, steps, 30).astype(int),
            *np.linspace(0, steps, 40).astype(int),
        }
        self._metric, self._dofs = space.basis.operator(1 / space.setting.duration, 1.0), space.dofs
        self.states: list[Array] = []
        self._offset = offset_state(space)
        self._keep(self._offset, OFFSET_WEIGHT)

    def start(self, state: State, stored: Any) -> None:
        self.observe(state)

    def observe(self, state: State) -> None:
        if state.step in self._kept:
            self._keep(variation(state.taken.past[0][: self._dofs], self._offset), 1.0)

    def _keep(self, c: Array, weight: float) -> None:
        if scale := abs(c).max():
            c = c / scale
            self.states.append(weight / np.sqrt(c @ (self._metric @ c)) * c)


class Queries:
    """Solves in one setting again and again, and keeps what the next solve can use."""

    def __init__(
        self,
        setting: Setting,
        reduction: Reduction,
        compress: float | None,
        full: bool,
        reference: bool,
        reports: int,
    ) -> None:
        self._setting, self._reduction, self._full = setting, reduction, full
        self._reporting = reduction.estimator(setting, ESTIMATOR_BYTES, full), reference, reports
        self._compress = None if compress is None else fraction("compress", compress)
        if compress and (
            not reduction.deim or reduction.online or not setting.duration or setting.steps.adaptive
        ):
            raise InputError("compress needs equal time steps and DEIM, and no online enrichment")
        self.forget()

    def forget(self) -> None:
        """Start afresh: what a failed solve has learned may be spoilt."""
        self._space: Space | None = None
        self._sampled: DeimSpace | None = None
        self._basis: CompressedBasis | None = None
        self._compressed: CompressedSpace | None = None

    def solve(self) -> Solution:
        began = time.perf_counter()
        self._setting.forget()
        if isinstance(steps := self._setting.steps, AdaptiveSteps):  # they remember a run's data
            self._setting.steps = AdaptiveSteps(self._setting.problem, steps.end, steps.tolerance)
        solution = self._solve()
        # Attempts that fell back, and the compression itself, count as stepping.
        others = sum(sum(run.seconds.values()) for run in (solution, solution.reference) if run)
        solution.seconds["stepping"] += max(time.perf_counter() - began - others, 0.0)
        return solution

    def _solve(self) -> Solution:
        refreshed, space = self._refreshed(), self._sampled
        if not self._compress or space is None:
            return self._run(refreshed)
        if self._basis is not None:
            self._compressed = self._compressed or CompressedSpace(
                space, self._basis, self._compress
            )
            self._compressed.restart()
            try:
                return self._run(self._compressed)
            except (OutOfSpan, SolverError):
                self._compressed = None
                space.approximation.attach(space)
        solution = self._run(space, snapshots := Snapshots(space))
        if snapshots.states:
            earlier = [] if self._basis is None else [self._basis.weighted]
            states = np.vstack([*earlier, *snapshots.states])
            self._basis = CompressedBasis(space, states, self._compress / 30)
        return solution

    def _refreshed(self) -> Space:
        """The space for the Constants' present values. It is made anew only where it must be."""
        setting, reduction, space = self._setting, self._reduction, self._space
        if (
            space is None
            or space.inhomogeneous
            or reduction.online
            or setting.steps.adaptive
            or (self._full and self._sampled)  # the estimate's runs have loosened it
            or FineSpace(setting).inhomogeneous
        ):
            self._sampled, self._compressed = reduction.sampled_space(setting, self._sampled), None
            self._space = space = self._sampled or reduction.space(setting)
        else:
            space.restart()
        return space

    def _run(self, space: Space, *more: Observer) -> Solution:
        companions = space.companion if self._full else None
        return observed_run(space, [*reporting(space, *self._reporting, companions), *more], None)
