"""`plot`: a picture of whatever the library makes."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from dolfinx import fem

from ..driver.solution import Solution
from ..offline.basis import Basis
from ..problem.coupled import Coupled
from ..problem.problem import Problem
from ..reduced.model.reduced_model import Answer
from ..reduced.sweep import sweep_row
from ..support.arguments import instance_or_none
from ..support.errors import InputError
from ..support.parallel import Array
from ..upscaling.effective import Upscaled

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(
    thing: Problem
    | Coupled
    | Basis
    | Solution
    | Sequence[Solution | None]
    | Answer
    | Upscaled
    | fem.Function,
    path: str | Path | None = None,
    *,
    title: str | None = None,
    basis: Basis | None = None,
    near: Sequence[float] | None = None,
) -> "Figure | None":
    """Draw a problem, a basis, a solution, a sweep or a model's answer. All ranks must call it.

    | Thing | What is drawn |
    | --- | --- |
    | `Problem` | κ with the wells and the probes, and the capacity if it varies. |
    | `Basis` | The coarse grid, and the first functions and the eigenvalues of one coarse node. |
    | `Solution` | κ, u, its error and the estimate, and the flows and the probes in time. |
    | The list from `sweep` | The ends of the runs and their errors, against the parameter. |
    | `Answer` | The flows and the probes; for many values, their median and their range. |
    | `Upscaled` | κ, the cell problems, and the tensor within its bounds in each direction. |
    | A scalar `Function` | Its values. |

    A field in 3D is cut by a plane. No rank gathers the mesh, and no window opens: give a `path`,
    or end a notebook's cell with the call.

    Args:
        thing: What to draw.
        path: Also save the picture there, in the format that its suffix names.
        title: Plain text for the top of the picture.
        basis: With a problem or a solution, draw this coarse grid and what each node holds.
        near: With a basis, show the coarse node nearest to this point. By default it is the centre.

    Returns:
        The Matplotlib `Figure` on rank 0, and None on the other ranks.

    Raises:
        InputError: If the thing cannot be drawn, or the suffix names no format.
    """
    from . import figures  # Matplotlib would add a quarter to the time of every import

    instance_or_none("basis", basis, Basis)
    if basis and not isinstance(thing, Problem | Solution):
        raise InputError("basis goes with a problem or a solution")
    if near is not None and not isinstance(thing, Basis):
        raise InputError("near goes with a basis")
    match thing:
        case Problem():
            coarse = basis.coarse if basis else None
            comm, parts = thing.comm, figures.problem_parts(thing.current(), coarse)
        case Coupled():
            fields = [figures.problem_parts(part, None) for part in thing.current().parts]
            comm, parts = thing.comm, [part for own in fields for part in own]
        case Basis():
            comm = thing.problem.comm
            parts = figures.basis_parts(thing.parts[0], _point(near, thing))
        case Solution():
            comm, parts = thing.problem.comm, figures.solution_parts(thing, basis)
        case Answer():
            comm, parts = thing._model.problem.comm, figures.answer_parts(thing)
        case Upscaled():
            comm, parts = thing.kappa.function_space.mesh.comm, figures.upscaled_parts(thing)
        case fem.Function():
            comm, parts = thing.function_space.mesh.comm, figures.function_parts(thing)
        case _:
            solutions = _swept(thing)
            comm = solutions[0].problem.comm
            parts = figures.sweep_parts([sweep_row(solution) for solution in solutions])
    return figures.draw(comm, parts, title, None if path is None else Path(path))


def _point(near: Sequence[float] | None, basis: Basis) -> Array | None:
    if near is None:
        return None
    try:
        return np.asarray_chkfinite(near, dtype=float).reshape(len(basis.coarse))
    except (TypeError, ValueError):
        raise InputError(f"near needs {len(basis.coarse)} coordinates, not {near!r:.60}") from None


def _swept(thing: object) -> list[Solution]:
    """A sweep that failed in part has None for those solves."""
    given = [item for item in thing if item is not None] if isinstance(thing, list | tuple) else []
    if not given or not all(isinstance(item, Solution) for item in given):
        hint = ": give its `problem`" if hasattr(thing, "problem") else ""
        raise InputError(
            "plot draws a Problem, a Coupled, a Basis, a Solution, a list of solutions, an Answer, "
            f"an Upscaled or a Function, not {thing!r:.60}{hint}"
        )
    if len({(*item.parameters, *item.flows, *item.probes) for item in given}) > 1:
        raise InputError("these solutions are of different sweeps: draw them apart")
    return given
