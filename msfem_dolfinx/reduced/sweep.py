"""`sweep`: many solves that share a basis, its operators and all compiled forms."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from ..deim.options import Deim
from ..driver.bounds import Overshoot
from ..driver.build import build_basis
from ..driver.improve import improve_basis
from ..driver.reduction import Reduction
from ..driver.solution import Solution
from ..driver.solve import Outputs, conclude, solved
from ..driver.timing import DEFAULT_ACCURACY, DEFAULT_SCHEME, Timing
from ..linalg.distributed import Options
from ..offline.basis import Basis
from ..offline.construction import Progress
from ..online.options import Online
from ..problem.norms import errors_between, matrix_norm
from ..problem.problem import Problem
from ..stepping.schemes import Scheme
from ..support.arguments import fraction, integer, one_of
from ..support.errors import InputError, SolverError
from ..support.parallel import extremes, one_thread
from ..support.stopwatch import Stopwatch
from .compress import compressed
from .model.family import parameter_names, restored
from .queries import Queries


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
    accuracy: float | None = None,
    time_tolerance: float | None = None,
    scheme: str | Scheme = DEFAULT_SCHEME,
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

    Solves share their factors and what DEIM has learned, unless they have an `accuracy` or the
    Constants change the operators. The Constants get their values back.
    The arguments that are not listed are those of `solve`.

    Args:
        problem: Any of its data may hold the Constants, κ and the wells' places too.
        basis: The multiscale space, which is built again for each κ. With None, the fine problem
            is solved.
        parameters: The values of each Constant. Solve k takes the k-th of each.
        compress: Answer by a reduced model that is this close to the solves, as `reduce` would
            train it on some of them. If none is found, every value is solved. It needs equal
            steps, and an answer's history has only its last row.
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
    count, names = counts.pop(), parameter_names(names, len(parameters))
    steps = Timing.of(step, end, scheme, time_tolerance, petsc_options, petsc_options_prefix)
    accuracy = steps.default_accuracy if accuracy is None else accuracy
    setting = (steps.completed(problem, accuracy) if accuracy else steps).setting(problem, False)
    reduction = Reduction(basis, deim, online)
    if basis is not None:
        basis.require_fits(problem)
    estimate = estimate or ("residual" if compress else "full")
    one_of("estimate", estimate, ["residual"] if compress else ["full", "residual"])
    if compress is not None:
        fraction("compress", compress)
        if problem.laws:
            raise InputError("compress does not go with laws or several fields")
        if online or accuracy or not setting.duration or setting.steps.adaptive:
            raise InputError("compress needs equal time steps, and no enrichment or accuracy")
    outputs = Outputs(estimate, reference, integer("reports", reports))
    queries = Queries(setting, reduction, replace(outputs, may_lump=problem.may_lump and not basis))
    # The ends and the middle come first, so that what is learned interpolates the rest.
    order = list(dict.fromkeys([0, count - 1, count // 2, *range(count)])) if count else []
    solutions, failures = {}, []

    def take(k: int) -> None:
        for constant, values in parameters.items():
            constant.value = values[k]

    def solved_now() -> Solution:
        if (varied := problem.current()) is problem and not accuracy:
            with suppress(Overshoot):
                return conclude(queries.solve(), queries.latest, reduction, outputs.estimate)
        own = Reduction(basis and _basis_for(varied, basis, steps, deim), *reduction.asked)
        return solved(varied, steps, own, accuracy, outputs, Stopwatch()).solution

    with restored(parameters):
        moves = False
        for k in order:
            take(k)
            moves = moves or not problem.is_current()
        if moves and compress:
            raise InputError("compress keeps one basis, so it cannot vary kappa: use `reduce`")
        setting.notes += [
            f"Constant {k + 1} of the sweep changes nothing: the problem must hold the Constant "
            "itself, not its value"
            for k, (constant, values) in enumerate(parameters.items())
            if not moves and _is_idle(problem, constant, values)
        ]
        model, plain = None, Outputs("residual", reports=1)
        if compress and count:
            model = compressed(Queries(setting, reduction, plain), parameters, compress, progress)
        fine = Queries(setting, Reduction(), plain)
        for done, k in enumerate(order):
            take(k)
            try:
                solution = (
                    conclude(model(), setting, reduction, estimate) if model else solved_now()
                )
                if model and reference:
                    solution.reference = truth = fine.solve()
                    solution.history[-1].errors = errors_between(
                        problem, solution.values, truth.values
                    )
                solutions[k] = solution
                held = (constant.value.tolist() for constant in parameters)
                solutions[k].parameters = dict(zip(names, held, strict=True))
            except (SolverError, InputError) as error:
                at = ", ".join(str(values[k]) for values in parameters.values())
                failures.append(f"at the sweep's value {at}: {error}")
            if progress:
                progress("sweep", done + 1, count)
    if failures:
        raise SweepError("\n".join(failures), [solutions.get(k) for k in range(count)])
    return [solutions[k] for k in range(count)]


def _basis_for(problem: Problem, basis: Basis, steps: Timing, deim: Deim | None) -> Basis:
    """The same kind of basis. One with global snapshots also has the wells' places in it."""
    options = dict(basis.options)
    if options["snapshots"] != "global" or all(
        ours.places == theirs.problem.places
        for ours, theirs in zip(problem.parts, basis.parts, strict=True)
    ):
        with suppress(InputError):
            basis.require_fits(problem)
            return basis
    if options["method"] not in ("gmsfem", "msgfem"):
        raise InputError("a basis of your own making cannot be built again for another kappa")
    states = options.pop("improve", 0)
    built = build_basis(problem, **options, end=steps.end)
    timing = steps.completed(problem, DEFAULT_ACCURACY).arguments()
    return improve_basis(built, states, **timing, deim=deim) if states else built


def sweep_row(solution: Solution, file: str | None = None) -> dict[str, Any]:
    """One solve as a row of a sweep's table. Collective."""
    problem, u, reference = solution.parts[0].problem, solution.parts[0].values, solution.reference
    least, greatest = extremes(problem.comm, u)
    return {
        **{f"parameter_{name}": value for name, value in solution.parameters.items()},
        "verdict": solution.verdict,
        "dofs": solution.dofs,
        "indicator": solution.history[-1].indicator,
        "estimate": solution.estimate,
        "estimate_total": solution.estimates and solution.estimates.worst,
        **{norm: getattr(solution.errors, norm, None) for norm in ("energy", "h1", "l2")},
        "u_norm": matrix_norm(problem, problem.l2_mass, u),
        "u_min": least,
        "u_max": greatest,
        "full_assemblies": solution.deim and solution.deim.full_assemblies,
        "stepping_seconds": solution.seconds["stepping"],
        "reference_stepping_seconds": reference and reference.seconds["stepping"],
        "file": file,
        "stored": solution.stored,
        **{f"stored_{name}": part.stored for name, part in solution.fields.items()},
        **{f"flow_{name}": value for name, value in solution.flows.items()},
        **{f"probe_{name}": value for name, value in solution.probes.items()},
    }


def _is_idle(problem: Problem, constant: fem.Constant, values: Sequence[float]) -> bool:
    """Whether different values all give one problem. It leaves the Constant at any of them."""
    # A function of t may read the Constant at any time, which is too much to try.
    if problem.laws or problem.boundary.timed or len(np.unique(values, axis=0)) < 2:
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
