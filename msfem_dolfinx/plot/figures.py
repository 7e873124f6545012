"""The command line's pictures. Images are sampled on all ranks, and drawn on rank 0."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from ..driver.solution import Report, Solution
from ..io.atomic import atomic_path
from ..mesh.numbering import node_coordinates
from ..offline.basis import Basis
from ..offline.grid import CoarseGrid
from ..online.options import Level
from ..problem.problem import Problem
from ..support.parallel import Array, on_root
from .raster import Raster

# A legend of more lines than this would hide them.
MOST_LABELS = 12


def draw_field(path: Path, title: str, problem: Problem, coarse: Sequence[int] | None) -> None:
    """κ with the coarse grid; in 3D, a cut across each axis."""
    normals = [2, 1, 0] if problem.mesh.geometry.dim == 3 else [None]
    rasters = [Raster(problem.V, normal=normal) for normal in normals]
    images = [raster(problem.kappa) for raster in rasters]
    lines, places = CoarseGrid(problem.mesh, coarse).lines if coarse else None, _places(problem)

    def draw() -> None:
        figure, panels = _figure(title, 1, len(rasters), 5.5)
        for panel, raster, image in zip(panels, rasters, images, strict=True):
            _kappa(panel, raster, image, lines, places)
        _save(figure, path)

    on_root(problem.comm, draw)


def draw_overview(path: Path, title: str, solution: Solution, basis: Basis | None) -> None:
    problem, raster = solution.problem, Raster(solution.problem.V)
    kappa, u = raster(problem.kappa), raster(solution.u)
    error = u - raster(solution.reference.u) if solution.reference and basis else None
    lines, places = basis.subdomain.grid.lines if basis else None, _places(problem)

    def draw() -> None:
        when = f" at t = {solution.history[-1].time:g}" if solution.steps else ""
        parts: list[Callable[[Axes], None]] = [
            lambda panel: _kappa(panel, raster, kappa, lines, places),
            lambda panel: _signed(panel, raster, u, f"u{when}"),
        ]
        if error is not None:
            parts.append(lambda panel: _signed(panel, raster, error, "u − fine solution"))
        enriched = solution.enriched is not None
        if basis and (enriched or np.ptp(basis.counts)):
            counted = "local solves" if enriched else "functions"
            counts = basis.counts if solution.enriched is None else solution.enriched
            parts.append(lambda panel: _by_node(panel, raster, counts, basis.coarse, counted))
        if basis and (solution.steps or enriched):
            parts.append(partial(_history, solution=solution))
        if enriched:
            parts.append(partial(_size, solution=solution))
        parts += _record_parts(solution)
        rows = 1 if len(parts) < 4 else 2 if len(parts) < 9 else 3
        figure, panels = _figure(title, rows, -(-len(parts) // rows))
        for part in parts:
            part(panels.pop(0))
        for spare in panels:
            spare.remove()
        _save(figure, path)

    on_root(problem.comm, draw)


def draw_sweep(path: Path, title: str, name: str, rows: list[dict[str, Any]]) -> None:
    figure, panels = _figure(title, 1, 3)
    rows = sorted(rows, key=lambda row: row[name])
    groups = {
        "the solution at the end": ("u_norm", "u_min", "u_max"),
        "relative error": ("estimate", "energy", "l2"),
        "seconds": ("stepping_seconds", "reference_stepping_seconds"),
    }
    for panel, (label, keys) in zip(panels, groups.items(), strict=True):
        if known := [key for key in keys if rows[0][key] is not None]:
            for key in known:
                panel.plot([row[name] for row in rows], [row[key] for row in rows], "o-", label=key)
            panel.legend()
        if "u_norm" not in keys and any(row[key] for row in rows for key in known):
            panel.set_yscale("log")
        panel.set_title(label)
        panel.set_xlabel(name.removeprefix("parameter_"), parse_math=False)
    _save(figure, path)


def _figure(title: str, rows: int, columns: int, side: float = 4.2) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(1.1 * side * columns, 0.92 * side * rows + 0.3), layout="constrained")
    figure.suptitle(title, parse_math=False)
    return figure, list(figure.subplots(rows, columns, squeeze=False).ravel())


def _save(figure: Figure, path: Path) -> None:
    with atomic_path(path) as draft:
        figure.savefig(draft, format="png", dpi=100)


def _image(
    panel: Axes, raster: Raster, image: Array, title: str, mean: bool = False, **style: Any
) -> None:
    left, right, bottom, top = raster.extent
    aspect: Any = "equal" if 0.2 < (top - bottom) / (right - left) < 5 else "auto"
    style = {"extent": raster.extent, "interpolation": "nearest", **style}
    drawn = panel.imshow(image, origin="lower", aspect=aspect, **style)
    across, up = ("xyz"[axis] for axis in raster.axes)
    if raster.plane:
        normal, level = "xyz"[raster.plane[0]], raster.plane[1]
        across += f" (mean over {normal})" if mean else f" (cut at {normal} = {level:g})"
    panel.set(title=title, xlabel=across, ylabel=up)
    panel.set(xlim=(left, right), ylim=(bottom, top), facecolor="0.75")
    panel.figure.colorbar(drawn, ax=panel, shrink=0.85)


def _kappa(
    panel: Axes,
    raster: Raster,
    image: Array,
    lines: Sequence[Array] | None,
    places: Mapping[tuple[str, str], Array],
) -> None:
    scale = LogNorm() if np.isfinite(image).any() else None
    _image(panel, raster, image, "κ and the coarse grid" if lines else "κ", norm=scale)
    if lines:
        left, right, bottom, top = raster.extent
        style: dict[str, Any] = {"color": "white", "linewidth": 0.4, "alpha": 0.7}
        panel.vlines(lines[raster.axes[0]], bottom, top, **style)
        panel.hlines(lines[raster.axes[1]], left, right, **style)
    for (marker, name), x in places.items():
        points = np.unique(x[:, raster.axes], axis=0)
        panel.plot(*points.T, marker, color="red", markersize=4, clip_on=False)
        if len(places) <= MOST_LABELS:
            label = panel.annotate(
                name, points[-1], (4, 4), textcoords="offset points", fontsize="small"
            )
            label.set(parse_math=False, bbox={"color": "white", "alpha": 0.8, "pad": 1})


def _places(problem: Problem) -> dict[tuple[str, str], Array]:
    """The nodes of each well and each probe, by marker and name. Collective."""
    nodes = {("o", term.name): term.nodes for term in problem.boundary.wells}
    nodes |= {("+", name): probe.nodes for name, probe in problem.probes.items()}
    x = node_coordinates(problem.V) if nodes else np.zeros(0)
    return {key: np.vstack(problem.comm.allgather(x[own])) for key, own in nodes.items()}


def _record_parts(solution: Solution) -> list[Callable[[Axes], None]]:
    if (record := solution.record) is None:
        return []
    flows = {name: values for name, values in record.flows.items() if np.nan_to_num(values).any()}
    if np.nan_to_num(record.source).any():
        flows["(source)"] = record.source
    groups = {"flow into the domain": flows, "u at the probes": record.probes}
    if not solution.steps:
        return [partial(_bars, title=title, series=part) for title, part in groups.items() if part]
    groups["stored"] = {"": record.stored}
    return [
        partial(_curves, title=title, times=record.times, series=part, held=part is flows)
        for title, part in groups.items()
        if part
    ]


def _curves(panel: Axes, title: str, times: Array, series: Mapping[str, Array], held: bool) -> None:
    style = "steps-pre" if held else "default"  # a flow is the mean over the step before
    curves = [panel.plot(times, values, drawstyle=style)[0] for values in series.values()]
    panel.set(title=title, xlabel="t")
    # A rough start may have flows far over all that follows.
    if held and len(times) > 20:
        values = np.array([*series.values()])[:, 1:]
        later = values[:, len(times) // 20 :]
        if 0 < 5 * (span := np.ptp(np.append(later, 0))) < np.ptp(values):
            panel.set_ylim(min(later.min(), 0) - span, max(later.max(), 0) + span)
    if any(series) and len(series) <= MOST_LABELS:
        legend = panel.legend(curves, ["."] * len(curves), fontsize="small")
        for text, name in zip(legend.get_texts(), series, strict=True):
            text.set(text=name, parse_math=False)


def _bars(panel: Axes, title: str, series: Mapping[str, Array]) -> None:
    bars = panel.barh(range(len(series)), [values[-1] for values in series.values()])
    panel.bar_label(bars, fmt="%.4g", label_type="center")
    panel.set_yticks(range(len(series)), list(series), parse_math=False)
    panel.set(title=title)
    panel.invert_yaxis()


def _signed(panel: Axes, raster: Raster, image: Array, title: str) -> None:
    values = image[np.isfinite(image)]
    low, high = values.min(initial=0), values.max(initial=0)
    bound, two_sided = max(-low, high), min(-low, high) > 0.05 * max(-low, high)
    style = {"cmap": "RdBu_r", "vmin": -bound, "vmax": bound} if two_sided else {"cmap": "magma"}
    _image(panel, raster, image, title, **style)


def _by_node(
    panel: Axes, raster: Raster, counts: np.ndarray, coarse: Sequence[int], what: str
) -> None:
    lattice = counts.reshape([n + 1 for n in coarse], order="F")
    image = lattice.mean(axis=tuple(set(range(len(coarse))) - set(raster.axes))).T
    ends = np.reshape(raster.extent, (2, 2))
    halves = np.ptp(ends, axis=1) / np.take(coarse, raster.axes) / 2
    extent = tuple((ends + np.outer(halves, [-1, 1])).ravel())
    title = f"{what} at each coarse node"
    _image(panel, raster, image, title, mean=True, extent=extent, vmin=0, cmap="YlGnBu")


def _course(solution: Solution) -> tuple[str, Sequence[float], Sequence[Report | Level]]:
    """What a run went through: times, or the levels of a steady problem."""
    if solution.steps:
        return "t", [report.time for report in solution.history], solution.history
    return "level", range(len(solution.levels)), solution.levels


def _history(panel: Axes, solution: Solution) -> None:
    name, along, rows = _course(solution)
    lines = {
        "estimate": [getattr(row, "estimate", None) for row in rows],
        "energy error": [row.errors and row.errors.energy for row in rows],
        "L² error": [row.errors and row.errors.l2 for row in rows],
        "indicator": [row.indicator for row in rows],
    }
    for label, values in lines.items():
        if any(values):
            panel.semilogy(along, [value or np.nan for value in values], ".-", label=label)
    panel.set(title="relative error and residual", xlabel=name)
    if panel.lines:
        panel.legend()


def _size(panel: Axes, solution: Solution) -> None:
    name, along, rows = _course(solution)
    sizes = [row.dofs for row in rows]
    panel.plot(along, sizes, ".-")
    panel.set(title="coarse unknowns", xlabel=name, ylim=(0, 1.1 * max(sizes)))
