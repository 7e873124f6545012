"""Which panels a thing gets. They are sampled on all ranks, and drawn later on rank 0."""

import io
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from ..driver.solution import Solution
from ..io.atomic import atomic_path
from ..mesh.numbering import node_coordinates
from ..offline.basis import Basis
from ..offline.grid import CoarseGrid
from ..problem.problem import Problem
from ..reduced.model.reduced_model import Answer
from ..support.errors import InputError
from ..support.parallel import Array, shared_failure, total
from ..upscaling.effective import Upscaled
from . import panels
from .raster import Raster

Part = Callable[[Axes], None]

SHOWN_FUNCTIONS = 4
FLOWS, PROBES = "flow into the domain", "u at the probes"


class Picture(Figure):
    """A notebook shows a plain Figure only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png", dpi=80)
        return buffer.getvalue()


def draw(
    comm: MPI.Comm, parts: Sequence[Part], title: str | None, path: Path | None
) -> Figure | None:
    """Lay the panels out on rank 0, and save them. Collective."""
    with shared_failure(comm):
        if comm.rank:
            return None
        kinds = FigureCanvasBase.get_supported_filetypes()
        if path and path.suffix[1:].lower() not in kinds:
            raise InputError(f"cannot draw {path}: end its name in one of {', '.join(kinds)}")
        rows = 1 if len(parts) < 4 else 2 if len(parts) < 9 else 3
        columns, side = -(-len(parts) // rows), 5.5 if len(parts) == 1 else 4.2
        size = 1.1 * side * columns, 0.92 * side * rows + 0.3 * bool(title)
        figure = Picture(figsize=size, layout="constrained")
        if title:
            figure.suptitle(title, parse_math=False)
        grid = figure.add_gridspec(rows, columns)
        for place, part in enumerate(parts):
            part(figure.add_subplot(grid[place]))
        if path:
            with atomic_path(path) as draft:
                figure.savefig(draft, format=path.suffix[1:].lower(), dpi=100)
    return figure


def problem_parts(problem: Problem, coarse: Sequence[int] | None) -> list[Part]:
    """κ with the coarse grid, and the capacity; in 3D, a cut of κ across each axis."""
    normals = [None] if problem.mesh.geometry.dim == 2 else [2, 1, 0]
    rasters = [Raster(problem.V, normal=normal) for normal in normals]
    parts = [_kappa(problem, raster, coarse) for raster in rasters]
    if problem.capacity is not None:
        raster, image = rasters[0], rasters[0](problem.capacity)
        if len(np.unique(image[np.isfinite(image)])) > 1:
            parts.append(partial(panels.field, raster=raster, image=image, title="capacity"))
    return parts


def function_parts(function: fem.Function) -> list[Part]:
    V = function.function_space
    element, mesh = V.ufl_element(), V.mesh
    nodal = element.embedded_superdegree == 1 and not element.discontinuous
    if function.ufl_shape or not (nodal or element.embedded_superdegree == 0):
        raise InputError(
            "a Function can be drawn if it is scalar, and Lagrange 1 or constant on cells"
        )
    raster = Raster(V if nodal else fem.functionspace(mesh, ("Lagrange", 1)))
    title = "" if function.name == "f" else function.name  # DOLFINx's default says nothing
    return [partial(panels.signed, raster=raster, image=raster(function), title=title)]


def basis_parts(basis: Basis, near: Array | None) -> list[Part]:
    """κ, and the first functions and the eigenvalues of one coarse node."""
    problem, nodes = basis.problem, basis.nodes
    lower, upper = basis.subdomain.grid.lower, basis.subdomain.grid.upper
    distances = np.linalg.norm(nodes - ((lower + upper) / 2 if near is None else near), axis=1)
    node = int(np.where(basis.counts > 0, distances, np.inf).argmin())
    raster = Raster(problem.V, through=nodes[node])
    reach = (upper - lower) / basis.coarse
    low = np.maximum(nodes[node] - reach, lower)[raster.axes]
    high = np.minimum(nodes[node] + reach, upper)[raster.axes]
    whole = _kappa(problem, raster, basis.coarse)

    def marked(panel: Axes) -> None:
        whole(panel)
        panel.add_patch(Rectangle(tuple(low), *(high - low), fill=False, color="red", zorder=3))

    def close_up(panel: Axes, image: Array, title: str) -> None:
        panels.signed(panel, raster, image, title)
        panel.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))

    parts: list[Part] = [marked]
    functions = np.flatnonzero(basis.node_of == node).tolist()
    for k, index in enumerate(functions[:SHOWN_FUNCTIONS], start=1):
        title = f"function {k} of {len(functions)} in the red box"
        parts.append(partial(close_up, image=raster(basis.function(index)), title=title))
    if (basis.eigenvalues > 0).any():
        parts.append(partial(panels.spectrum, eigenvalues=basis.eigenvalues, node=node))
    if np.ptp(basis.counts):
        parts.append(_by_node(raster, basis, basis.counts, "functions"))
    return parts


def solution_parts(solution: Solution, basis: Basis | None) -> list[Part]:
    problem, raster = solution.problem.parts[0], Raster(solution.problem.V)
    reduced = solution.estimate is not None
    when = f" at t = {solution.history[-1].time:g}" if solution.steps else ""
    signed = partial(panels.signed, raster=raster)
    parts = [_kappa(problem, raster, basis.coarse if basis else None)]
    for k, (name, part) in enumerate(solution.fields.items() or [("u", solution)]):
        parts.append(partial(signed, image=(u := raster(part.u)), title=name + when))
        if solution.reference and reduced:
            error = u - raster(solution.reference.parts[k].u)
            parts.append(partial(signed, image=error, title=f"{name} − fine solution"))
    enriched = solution.enriched is not None
    if basis and solution.enriched is not None:
        if len(solution.enriched) != len(basis.counts):
            raise InputError("the solution was not found in this basis")
        parts.append(_by_node(raster, basis, solution.enriched, "local solves"))
    elif basis and np.ptp(basis.counts):
        parts.append(_by_node(raster, basis, basis.counts, "functions"))
    if reduced and (solution.steps or enriched):
        parts.append(partial(panels.history, solution=solution))
    if enriched:
        parts.append(partial(panels.size, solution=solution))
    if (record := solution.record) is None:
        return parts
    flows = {**record.flows, "(source)": record.source}
    if not solution.fields:
        return parts + _record_parts(record.times, flows, record.probes, record.stored)
    for name, part in solution.fields.items():  # each has its own units
        assert part.record
        flows = {
            f"{name}.{key}": v
            for key, v in {**part.record.flows, "(source)": part.record.source}.items()
        }
        probes = {f"{name}.{key}": values for key, values in part.record.probes.items()}
        parts += _record_parts(record.times, flows, probes, part.record.stored)[:2]
    return parts


def upscaled_parts(found: Upscaled) -> list[Part]:
    raster = Raster(found.correctors[0].function_space)
    parts: list[Part] = [
        partial(panels.kappa, raster=raster, image=raster(found.kappa), lines=None, places={})
    ]
    for axis in raster.axes:
        title = f"u − {'xyz'[axis]}, under a unit gradient along {'xyz'[axis]}"
        image = raster(found.correctors[axis])
        parts.append(
            partial(panels.signed, raster=raster, image=image - np.nanmean(image), title=title)
        )
    tensors = [
        k[np.ix_(raster.axes, raster.axes)] for k in (found.lower, found.tensor, found.upper)
    ]
    return [*parts, partial(panels.directions, tensors=tensors, axes=raster.axes)]


def answer_parts(answer: Answer) -> list[Part]:
    """A model's curves in time; if it is steady, its numbers against its first parameter."""
    if answer.values.ndim == 1:
        u = {} if len(answer.times) > 1 else answer.u()
        fields = u.values() if isinstance(u, dict) else [u]
        steady = [part for field in fields for part in function_parts(field)]
        return steady + _record_parts(answer.times, answer.flows, answer.probes, answer.stored)
    if not len(answer.values):
        raise InputError("this answer is for no values, so there is nothing to draw")
    groups = {FLOWS: _flowing(answer.flows), PROBES: answer.probes, "stored": {"": answer.stored}}
    groups = {title: series for title, series in groups.items() if series}
    if len(answer.times) > 1:
        bands = partial(panels.bands, times=answer.times)
        return [partial(bands, title=title, series=series) for title, series in groups.items()]
    varies = np.ptp(answer.values, axis=0) > 0
    k, style = int(varies.argmax()), "o-" if varies.sum() == 1 else "o"
    against = partial(panels.against, name=answer.names[k], values=answer.values[:, k], style=style)
    return [
        partial(against, title=title, series={name: v[:, -1] for name, v in series.items()})
        for title, series in groups.items()
    ]


def sweep_parts(rows: Sequence[Mapping[str, Any]]) -> list[Part]:
    """The columns of a sweep's table, against the first parameter that varies."""

    def columns(prefix: str) -> dict[str, Any]:
        keys = [key for key in rows[0] if key.startswith(prefix)]
        return {key.removeprefix(prefix): [row[key] for row in rows] for key in keys}

    def labelled(**labels: str) -> dict[str, Any]:
        known = [key for key in labels if rows[0][key] is not None]
        return {labels[key]: [row[key] for row in rows] for key in known}

    scalars = {name: v for name, v in columns("parameter_").items() if np.ndim(v) == 1}
    varying = [item for item in scalars.items() if np.ptp(item[1])]
    name, values = [*varying, *scalars.items(), ("solve", list(range(len(rows))))][0]
    plain = {
        "the solution at the end": labelled(u_norm="L² norm", u_min="least", u_max="greatest"),
        FLOWS: _flowing(columns("flow_")),
        PROBES: columns("probe_"),
    }
    estimate = labelled(estimate_total="estimate", indicator="indicator")
    logarithmic = {
        "relative error": estimate | labelled(energy="energy error", l2="L² error"),
        "seconds": labelled(
            stepping_seconds="stepping", reference_stepping_seconds="fine stepping"
        ),
    }
    against = partial(panels.against, name=name, values=values)
    return [
        partial(against, title=title, series=series, log=title in logarithmic)
        for title, series in (plain | logarithmic).items()
        if series
    ]


def _kappa(problem: Problem, raster: Raster, coarse: Sequence[int] | None) -> Part:
    lines = CoarseGrid(problem.mesh, coarse).lines if coarse else None
    image, places = raster(problem.kappa), _places(problem)
    return partial(panels.kappa, raster=raster, image=image, lines=lines, places=places)


def _by_node(raster: Raster, basis: Basis, counts: np.ndarray, what: str) -> Part:
    grid = basis.subdomain.grid
    counts = np.pad(
        counts.reshape(grid.across, order="F"), [(0, int(k)) for k in grid.periodic], "wrap"
    )
    return partial(panels.by_node, raster=raster, counts=counts, coarse=basis.coarse, what=what)


def _places(problem: Problem) -> dict[tuple[str, str], Array]:
    """The nodes of each well and the point of each probe, by marker and name. Collective."""
    comm, wells, probes = problem.comm, problem.boundary.wells, problem.probes
    x = node_coordinates(problem.V) if wells or probes else np.zeros(0)
    places = {("o", well.name): np.vstack(comm.allgather(x[well.nodes])) for well in wells}
    for name, probe in probes.items():
        places["^", name] = total(comm, probe.values @ x[probe.nodes])[None]
    return places


def _flowing(flows: Mapping[str, Any]) -> dict[str, Any]:
    return {name: values for name, values in flows.items() if np.nan_to_num(values).any()}


def _record_parts(
    times: Array, flows: Mapping[str, Array], probes: Mapping[str, Array], stored: Array
) -> list[Part]:
    groups = {
        title: part for title, part in {FLOWS: _flowing(flows), PROBES: probes}.items() if part
    }
    if len(times) == 1:
        return [partial(panels.bars, title=title, series=part) for title, part in groups.items()]
    return [
        partial(panels.curves, title=title, times=times, series=part, held=title == FLOWS)
        for title, part in (groups | {"stored": {"": stored}}).items()
    ]
