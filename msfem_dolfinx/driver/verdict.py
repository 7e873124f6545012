"""When a run's estimates call for a warning, and what it advises."""

from ..estimate.scale import Estimate, Estimates
from ..support.display import POOR_ERROR
from .estimation import UNCHECKED_SPACE
from .reduction import Reduction
from .solution import Solution

# The estimate that draws a warning along the way, where a rough start is usual.
LOST_ESTIMATE = 0.25
SEVERAL_SOLUTIONS = (
    "The fine grid may also have found another of several steady states: if so, give an initial "
    "state nearer the one that you want, or reach it by time steps"
)
NORMS = ("energy", "L2")


def doubts(solution: Solution, reduction: Reduction, adaptive: bool) -> list[str]:
    """The warning that the estimates call for, if any."""
    if (estimates := solution.estimates) is None:
        return []
    total = estimates.total
    k = int(total.l2 > total.energy)
    if solution.route:
        return _short_of(solution.route.accuracy, estimates, k)
    if reduction.basis is None and any(reduction.asked):
        ignored = "without a basis, the fine problem was solved: no DEIM, no enrichment"
        return [ignored, *doubts(solution, Reduction(), adaptive)]
    asked = 1.5 * ((reduction.basis and reduction.basis.options["accuracy"]) or 0.0)
    if asked and not estimates.space.energy <= asked:
        k = 0
    elif total[k] <= max(POOR_ERROR, asked):
        return _along_the_way(solution, reduction, max(LOST_ESTIMATE, asked))
    space, time = estimates.space[k], (estimates.time or Estimate(0.0, 0.0))[k]
    if time > space and time + space > POOR_ERROR:
        shorter = "lower the [time] tolerance" if adaptive else "use a shorter step"
        cause, advice = "the time steps", f"{shorter}, or give [solve] accuracy in its place"
    else:
        cause, advice = "the space", _space_advice(reduction)
        several = not solution.history[-1].time and solution.problem.source.depends_on_u
        if several and space > LOST_ESTIMATE:
            advice += f". {SEVERAL_SOLUTIONS}"
    share = f", mostly from {cause}" if space and time else f", from {cause}"
    return [f"the estimated {NORMS[k]} error is {100 * total[k]:.3g} %{share}: {advice}"]


def _short_of(accuracy: float, estimates: Estimates, k: int) -> list[str]:
    if estimates.total[k] <= accuracy:
        return []
    if estimates.space[k] > estimates.total[k] / 2:
        cause = "the space: leave out [online] or [basis], so that they can be chosen"
    else:
        cause = "the time steps: leave out any [time] step or tolerance, so that they can be chosen"
    return [
        f"an accuracy of {100 * accuracy:.3g} % was not reached. The estimated {NORMS[k]} error is "
        f"{100 * estimates.total[k]:.3g} %, mostly from {cause}, or ask for less"
    ]


def _along_the_way(solution: Solution, reduction: Reduction, limit: float) -> list[str]:
    """Where nothing has followed an early error to the end, a large one is reason for doubt."""
    worst = max(solution.history, key=lambda report: report.estimate or 0.0)
    if UNCHECKED_SPACE not in solution.unchecked or (worst.estimate or 0.0) <= limit:
        return []
    return [
        f"the estimated energy error was {100 * (worst.estimate or 0.0):.3g} % at "
        f"t = {worst.time:g}, which may have led the solution astray: {_space_advice(reduction)}"
    ]


def _space_advice(reduction: Reduction) -> str:
    if reduction.online:
        return "lower the [online] tolerance, or use more levels or more modes"
    advice = (
        "use more modes or a finer coarse grid, or turn on online enrichment ([online]); "
        "or give [solve] accuracy in place of [basis]"
    )
    unguarded = reduction.deim and not reduction.deim.guard
    return f"turn DEIM's guard on, or {advice}" if unguarded else advice
