"""When a run's estimates call for a warning, and what it advises."""

from ..estimate.scale import NORMS
from ..support.display import NOTABLE_ERROR, NOTABLE_MESH, POOR_MESH, percent
from ..support.errors import Note
from .estimation import UNCHECKED_SPACE
from .reduction import Reduction
from .solution import Solution

# The estimate that draws a warning along the way, where a rough start is usual.
LOST_ESTIMATE = 0.25
SEVERAL_SOLUTIONS = (
    "The fine grid may also have found another of several steady states: if so, give an initial "
    "state nearer the one that you want, or reach it by time steps"
)


def doubts(solution: Solution, reduction: Reduction, adaptive: bool) -> list[str]:
    """The warning that the estimates call for, if any."""
    if (estimates := solution.estimates) is None:
        return []
    parts = estimates.parts
    name = max(parts, key=lambda name: sum(parts[name]))
    if solution.route:
        return _short_of(solution.route.accuracy, name, *parts[name])
    if reduction.basis is None and any(reduction.asked):
        ignored = Note("without a basis, the fine problem was solved: no DEIM, no enrichment")
        return [ignored, *doubts(solution, Reduction(), adaptive)]
    asked = 1.5 * ((reduction.basis and reduction.basis.options["accuracy"]) or 0.0)
    if asked and not estimates.space.energy <= asked:
        name = NORMS[0]
    elif estimates.worst <= max(NOTABLE_ERROR, asked):
        return _along_the_way(solution, reduction, max(LOST_ESTIMATE, asked))
    space, time = parts[name]
    if time > space and time + space > NOTABLE_ERROR:
        shorter = "lower the [time] tolerance" if adaptive else "use a shorter step"
        cause, advice = "the time steps", f"{shorter}, or give [solve] accuracy in its place"
    else:
        cause, advice = "the space", _space_advice(reduction)
        several = not solution.steps and any(
            part.source.depends_on_u for part in solution.problem.parts
        )
        if several and estimates.space.energy > LOST_ESTIMATE:
            advice += f". {SEVERAL_SOLUTIONS}"
    share = f", mostly from {cause}" if space and time else f", from {cause}"
    return [f"the {_stated(name, space + time)}{share}: {advice}"]


def mesh_doubts(solution: Solution) -> list[str]:
    """The warning that the mesh's own error calls for, if any."""
    if not (mesh := solution.estimates and solution.estimates.mesh):
        return []
    error, name = mesh.worst
    if error <= (solution.route.accuracy if solution.route else NOTABLE_MESH):
        return []
    advice = "cut its cells, as refine = 2 under [domain] does"
    if error > POOR_MESH and not solution.problem.cellwise:
        advice += '. If cells that touch only at corners should not conduct, set elements = "cells"'
    return [f"the mesh's own error is about {percent(float(f'{error:.2g}'))} in {name}: {advice}"]


def _stated(name: str, error: float) -> str:
    if name in NORMS:
        return f"estimated {name} error is {percent(error)}"
    return f"estimated error of {name} is up to {percent(error)} of its swing"


def _short_of(accuracy: float, name: str, space: float, time: float) -> list[str]:
    if space + time <= accuracy:
        return []
    if space > time:
        cause = "the space: leave out [online] or [basis], so that they can be chosen"
    else:
        cause = "the time steps: leave out any [time] step or tolerance, so that they can be chosen"
    return [
        f"an accuracy of {100 * accuracy:.3g} % was not reached. The "
        f"{_stated(name, space + time)}, mostly from {cause}, or ask for less"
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
