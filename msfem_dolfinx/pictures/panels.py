"""Single panels. They draw arrays that are gathered already, so they need only one rank."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from ..driver.solution import Report, Solution
from ..online.options import Level
from ..support.parallel import Array
from .raster import Raster

# A legend of more lines than this would hide them.
MOST_LABELS = 12


def field(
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
    panel.set_title(title, parse_math=False)
    panel.set(xlabel=across, ylabel=up)
    panel.set(xlim=(left, right), ylim=(bottom, top), facecolor="0.75")
    panel.figure.colorbar(drawn, ax=panel, shrink=0.85)


def kappa(
    panel: Axes,
    raster: Raster,
    image: Array,
    lines: Sequence[Array] | None,
    places: Mapping[tuple[str, str], Array],
) -> None:
    scale = LogNorm() if np.isfinite(image).any() else None
    field(panel, raster, image, "κ and the coarse grid" if lines else "κ", norm=scale)
    if lines:
        left, right, bottom, top = raster.extent
        style: dict[str, Any] = {"color": "white", "linewidth": 0.4, "alpha": 0.7}
        panel.vlines(lines[raster.axes[0]], bottom, top, **style)
        panel.hlines(lines[raster.axes[1]], left, right, **style)
    _mark(panel, raster, places)


def _mark(panel: Axes, raster: Raster, places: Mapping[tuple[str, str], Array]) -> None:
    """Wells and probes have their names beside them, or in a legend if those would collide."""
    points = {key: np.unique(x[:, raster.axes], axis=0) for key, x in places.items()}
    sides = np.ptp(np.reshape(raster.extent, (2, 2)), axis=1)
    gaps = [abs(a[-1] - b[-1]) / sides for a, b in combinations(points.values(), 2)]
    crowded, lines = any((gap < [0.15, 0.06]).all() for gap in gaps), []
    for k, ((marker, name), x) in enumerate(points.items()):
        colour = f"C{k}" if crowded and len(points) <= MOST_LABELS else "red"
        lines += panel.plot(*x.T, marker, color=colour, mec="white", mew=0.7, clip_on=False)
        if not crowded and len(points) <= MOST_LABELS:
            label = panel.annotate(name, x[-1], (5, 5), textcoords="offset points", size="small")
            label.set(parse_math=False, bbox={"color": "white", "alpha": 0.8, "pad": 1})
    if crowded:
        _legend(panel, lines, [name for _, name in points])


def curves(panel: Axes, title: str, times: Array, series: Mapping[str, Array], held: bool) -> None:
    style = "steps-pre" if held else "default"  # a flow is the mean over the step before
    lines = [panel.plot(times, values, drawstyle=style)[0] for values in series.values()]
    panel.set(title=title, xlabel="t")
    panel.locator_params("x", nbins=5)
    low, high = panel.get_ylim()
    if high - low < 1e-9 * abs(high):  # a number that stays put would show its round-off
        panel.set_ylim(low - abs(low) / 20, high + abs(high) / 20)
    # A rough start may have flows far over all that follows.
    if held and len(times) > 20:
        values = np.array([*series.values()])[:, 1:]
        later = values[:, len(times) // 20 :]
        if 0 < 5 * (span := np.ptp(np.append(later, 0))) < np.ptp(values):
            panel.set_ylim(min(later.min(), 0) - span, max(later.max(), 0) + span)
    _legend(panel, lines, list(series))


def bars(panel: Axes, title: str, series: Mapping[str, Array]) -> None:
    drawn = panel.barh(range(len(series)), [values[-1] for values in series.values()])
    panel.bar_label(drawn, fmt="%.4g", label_type="center")
    panel.set_yticks(range(len(series)), list(series), parse_math=False)
    panel.set(title=title)
    panel.invert_yaxis()


def signed(panel: Axes, raster: Raster, image: Array, title: str) -> None:
    values = image[np.isfinite(image)]
    low, high = values.min(initial=0), values.max(initial=0)
    bound, two_sided = max(-low, high), min(-low, high) > 0.05 * max(-low, high)
    style = {"cmap": "RdBu_r", "vmin": -bound, "vmax": bound} if two_sided else {"cmap": "magma"}
    field(panel, raster, image, title, **style)


def by_node(
    panel: Axes, raster: Raster, counts: np.ndarray, coarse: Sequence[int], what: str
) -> None:
    image = counts.mean(axis=tuple(set(range(len(coarse))) - set(raster.axes))).T
    ends = np.reshape(raster.extent, (2, 2))
    halves = np.ptp(ends, axis=1) / np.take(coarse, raster.axes) / 2
    extent = tuple((ends + np.outer(halves, [-1, 1])).ravel())
    title = f"{what} at each coarse node"
    field(panel, raster, image, title, mean=True, extent=extent, vmin=0, cmap="YlGnBu")


def _course(solution: Solution) -> tuple[str, Sequence[float], Sequence[Report | Level]]:
    """What a run went through: times, or the levels of a steady problem."""
    if solution.steps:
        return "t", [report.time for report in solution.history], solution.history
    return "level", range(len(solution.levels)), solution.levels


def history(panel: Axes, solution: Solution) -> None:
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
    panel.locator_params("x", nbins=5)
    if panel.lines:
        panel.legend()


def size(panel: Axes, solution: Solution) -> None:
    name, along, rows = _course(solution)
    sizes = [row.dofs for row in rows]
    panel.plot(along, sizes, ".-")
    panel.set(title="coarse unknowns", xlabel=name, ylim=(0, 1.1 * max(sizes)))
    panel.locator_params("x", nbins=5)


def spectrum(panel: Axes, eigenvalues: Array, node: int) -> None:
    """The eigenvalues of one coarse node, among those of all."""
    # That of a constant is zero but for round-off, and would take the scale with it.
    shown = np.where(eigenvalues > 1e-13 * np.nanmax(eigenvalues), eigenvalues, np.nan)
    places, some = np.arange(shown.shape[1]) + 1, shown[:: len(shown) // 300 + 1]
    panel.plot(places, some.T, ".-", color="0.8", linewidth=0.5, markersize=2)
    panel.plot(places, shown[node], "o-", color="C3")
    panel.set(title="eigenvalues, this node's in red", xlabel="function", yscale="log")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))


def bands(panel: Axes, title: str, times: Array, series: Mapping[str, Array]) -> None:
    """For each name, the median of many curves within their whole range."""
    lines = []
    for values in series.values():
        low, middle, high = np.quantile(values, [0, 0.5, 1], axis=0)
        lines += panel.plot(times, middle)
        panel.fill_between(times, low, high, color=lines[-1].get_color(), alpha=0.25, linewidth=0)
    panel.set(title=f"{title}: median and range", xlabel="t")
    _legend(panel, lines, list(series))


def directions(panel: Axes, tensors: Sequence[Array], axes: Sequence[int]) -> None:
    """A lower bound, a best value and an upper bound, along each direction of a plane."""
    angles = np.linspace(0, 180, 181)
    e = np.array([np.cos(np.radians(angles)), np.sin(np.radians(angles))])
    low, best, high = ((e * (tensor @ e)).sum(axis=0) for tensor in tensors)
    panel.fill_between(angles, low, high, alpha=0.3, linewidth=0)
    panel.plot(angles, best)
    label = f"degrees from {'xyz'[axes[0]]} towards {'xyz'[axes[1]]}"
    panel.set(title="effective κ, within its bounds", xlabel=label, xticks=range(0, 181, 45))


def against(
    panel: Axes,
    title: str,
    name: str,
    values: ArrayLike,
    series: Mapping[str, ArrayLike],
    style: str = "o-",
    log: bool = False,
) -> None:
    """Numbers against the values of a parameter."""
    order = np.argsort(values, kind="stable")
    along, heights = np.take(values, order), [np.asarray(s, float)[order] for s in series.values()]
    lines = [panel.plot(along, y, style, markersize=5 if len(y) < 50 else 1.5)[0] for y in heights]
    if log and any((y > 0).any() for y in heights):
        panel.set_yscale("log", nonpositive="mask")
    if 0 < 50 * along[0] < along[-1]:
        panel.set_xscale("log")
    panel.set_title(title)
    panel.set_xlabel(name, parse_math=False)
    _legend(panel, lines, list(series))


def _legend(panel: Axes, lines: Sequence[Line2D], names: Sequence[str]) -> None:
    """Matplotlib would hide a name that starts with _, and read one with $ as mathematics."""
    if any(names) and len(names) <= MOST_LABELS:
        legend = panel.legend(lines, ["."] * len(lines), fontsize="small")
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set(text=name, parse_math=False)
