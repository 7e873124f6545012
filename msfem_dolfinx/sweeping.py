"""`sweep`: many solves that share a basis, its operators and all compiled forms."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from .checks import fraction, integer
from .compression import CompressedBasis, CompressedSpace, OutOfSpan
from .deim.options import Deim
from .deim.space import DeimSpace
from .errors import InputError, SolverError
from .linalg.distributed import Options
from .offline.basis import Basis
from .offline.construction import Progress
from .online.options import Online
from .parallel import Array, one_thread
from .problem import Problem
from .results import Solution, State
from .run import Run
from .solving import Plan
from .stepping.fine import FineSpace
from .stepping.schemes import Scheme
from .stepping.space import Space

ESTIMATOR_BYTES = 2**29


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
    scheme: str | Scheme = "implicit-euler",
    deim: Deim | None = None,
    online: Online | None = None,
    compress: float | None = None,
    reference: bool = False,
    reports: int = 1,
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
        reference: Also solve each fine problem, and report true errors.
        reports: The rows of each history.
        progress: Called with the name of a stage, the work done and the work in all.

    Returns:
        The solutions, in the order of the values.

    Raises:
        SweepError: After all solves, if any failed.
    """
    counts = {len(values) for values in parameters.values()}
    if len(counts) != 1 or not all(isinstance(key, fem.Constant) for key in parameters):
        raise InputError("parameters must map Constants to lists of values of one length")
    if any(constant is held for constant in parameters for held in problem.kappa_constants):
        raise InputError("cannot sweep a Constant that kappa holds: a sweep keeps its operators")
    count = counts.pop()
    plan = Plan(
        problem, basis, step, end, scheme, deim, online, petsc_options, petsc_options_prefix
    )
    queries = Queries(plan, compress, reference, integer("reports", reports))
    # The ends and the middle come first, so that what is learned interpolates the rest.
    order = list(dict.fromkeys([0, count - 1, count // 2, *range(count)])) if count else []
    originals = {constant: constant.value.copy() for constant in parameters}
    solutions, failures = {}, []
    try:
        plan.notes += [
            f"Constant {k + 1} of the sweep changes nothing: the problem must hold the Constant "
            "itself, not its value"
            for k, (constant, values) in enumerate(parameters.items())
            if _is_idle(problem, constant, values)
        ]
        for done, k in enumerate(order):
            for constant, values in parameters.items():
                constant.value = values[k]
            try:
                solutions[k] = plan.conclude(queries.solve())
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


class Queries:
    """Solves a plan again and again, and keeps what the next solve can use."""

    def __init__(self, plan: Plan, compress: float | None, reference: bool, reports: int) -> None:
        self.plan, self._reference, self._reports = plan, reference, reports
        self._compress = None if compress is None else fraction("compress", compress)
        if compress and (not plan.deim or plan.online or not plan.duration):
            raise InputError("compress needs time steps and DEIM, and no online enrichment")
        self._estimator = plan.estimator(ESTIMATOR_BYTES)
        self.forget()

    def forget(self) -> None:
        """Start afresh: what a failed solve has learned may be spoilt."""
        if self._estimator:
            self._estimator.clear()
        self._space: Space | None = None
        self._basis: CompressedBasis | None = None
        self._compressed: CompressedSpace | None = None

    def solve(self) -> Solution:
        began = time.perf_counter()
        solution = self._solve()
        # Attempts that fell back, and the compression itself, count as stepping.
        others = [*solution.seconds.values(), *self._reference_seconds(solution)]
        solution.seconds["stepping"] += max(time.perf_counter() - began - sum(others), 0.0)
        return solution

    def _solve(self) -> Solution:
        space = self._refreshed()
        if not self._compress or not isinstance(space, DeimSpace):
            return self._run(space)
        if self._basis is not None:
            self._compressed = self._compressed or CompressedSpace(
                space, self._basis, self._compress
            )
            self._compressed.restart()
            try:
                return self._run(self._compressed)
            except (OutOfSpan, SolverError):
                self._compressed = None
                space.model.attach(space)
                if self._estimator:
                    self._estimator.clear()

        steps = len(space.setting.times) - 1
        # Early steps change most, so they are sampled more densely.
        kept = {0, *np.geomspace(1, steps, 30).astype(int), *np.linspace(0, steps, 40).astype(int)}
        metric, states = space.basis.operator(1 / self.plan.duration, 1.0), list[Array]()

        def record(state: State) -> None:
            if state.step in kept and (scale := abs(c := state.raw[: space.dofs]).max()):
                states.append(c / scale / np.sqrt((c / scale) @ (metric @ (c / scale))))

        solution = self._run(space, record)
        if states:
            earlier = [] if self._basis is None else [self._basis.weighted]
            self._basis = CompressedBasis(
                space, np.vstack([*earlier, *states]), self._compress / 30
            )
        return solution

    def _refreshed(self) -> Space:
        """The space for the Constants' present values. It is made anew only where it must be."""
        plan, space = self.plan, self._space
        changed = space is None or space.inhomogeneous or FineSpace(plan.setting).inhomogeneous
        if space is not None and not changed and not plan.online:
            space.restart()
        elif isinstance(space, DeimSpace):
            space, self._compressed = DeimSpace(plan.setting, space.basis, space.deim, space), None
        else:
            space = plan.space()
        self._space = space
        return space

    def _run(self, space: Space, watch: Any = None) -> Solution:
        run = Run(space, self.plan.scheme, self._estimator, self._reference)
        return run.finish(self._reports, watch, None)

    @staticmethod
    def _reference_seconds(solution: Solution) -> list[float]:
        return list(solution.reference.seconds.values()) if solution.reference else []
