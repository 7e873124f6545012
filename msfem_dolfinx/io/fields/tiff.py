"""TIFF files through tifffile: their axes, what a sample means, and where the pixels are."""

import html
import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from ...support import limits
from ...support.errors import InputError
from .geography import Band, apply_band, geography_of_image
from .layout import Request, chosen
from .picture import ORIENTATION_TAG, Picture, upright

_METRES = {"km": 1e3, "m": 1.0, "dm": 0.1, "cm": 1e-2, "mm": 1e-3, "nm": 1e-9, "pm": 1e-12}
_METRES |= dict.fromkeys(["µm", "μm", "um", "micron", "\\u00B5m"], 1e-6)
_METRES |= {"Å": 1e-10, "in": 0.0254, "ft": 0.3048}


def read_tiff(path: Path, request: Request) -> list[Picture]:
    """Read all images of a file but its previews. A mask makes pixels transparent."""
    with _complaints_refused(), tifffile.TiffFile(path) as file:
        whole = [series for series in file.series if not series.keyframe.is_reduced]
        masks = [series for series in whole if series.keyframe.is_mask]
        images = [series for series in whole if not series.keyframe.is_mask]
        if not images:
            raise InputError("this TIFF file holds no image")
        size = sum(math.prod(series.shape) for series in images)
        limits.require_cells(size // images[0].keyframe.samplesperpixel, "the image")
        limits.require_memory(size * (8 + images[0].dtype.itemsize), "the image")
        found = geography_of_image(path, "GTiff", request)
        pictures = [_picture(series, found.band(request.channel), request) for series in images]
        first, page = pictures[0], images[0].keyframe
        for mask in masks:
            hidden = np.broadcast_to(mask.asarray() == 0, first.shape)
            first.hidden = hidden if first.hidden is None else hidden | first.hidden
        first.steps, first.corner = found.steps or _calibration(file, page), found.corner
        return pictures


@contextmanager
def _complaints_refused() -> Iterator[None]:
    """tifffile logs a damaged page or a stack that is cut short, and returns the rest."""
    records: list[logging.LogRecord] = []

    def keep(record: logging.LogRecord) -> bool:
        records.append(record)
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(keep)
    try:
        yield
    finally:
        logger.removeFilter(keep)
    for record in records:
        # A private tag that cannot be parsed does the pixels no harm.
        if re.search("page|series|corrupt|missing|zero", text := record.getMessage()):
            raise InputError(f"this TIFF file is damaged or cut short ({text})")


def _picture(series: Any, band: Band, request: Request) -> Picture:
    page = series.keyframe
    if series.dtype.kind not in "biuf":
        raise InputError(f"the image must hold real numbers, not {series.dtype}")
    samples, channel = _slices(series, request)
    samples = stored = upright(samples, orientation := page.tags.valueof(ORIENTATION_TAG, 1))
    extra, sense = list(map(int, page.extrasamples)), page.photometric
    if samples.shape[3] < page.samplesperpixel:  # the planes were slices
        extra, sense = [], PHOTOMETRIC.MINISBLACK
    # Extra samples of kinds 1 and 2 are alpha, and many writers give RGB's no kind. Four planes of
    # measurements are often marked as RGB with alpha.
    has_alpha = bool(set(extra[-1:]) & {1, 2})
    if sense == PHOTOMETRIC.RGB and len(extra) == 1:
        has_alpha = samples.dtype.kind != "f" and (has_alpha or channel is None)
    white = 1 if samples.dtype.kind == "f" else None
    if sense == PHOTOMETRIC.PALETTE:
        # Some writers fill the 16-bit table with 8-bit colours.
        table = page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
        samples, white, has_alpha = table.astype(np.uint8)[samples[..., 0].astype(int)], 255, False
    elif samples.dtype.kind in "bu" and (bits := page.bitspersample) <= 16:
        white = 2**bits - 1
        if bits < 8:  # as in PNG
            samples, white = (samples * (255 / white)).round().astype(np.uint8), 255
        if sense == PHOTOMETRIC.MINISWHITE:
            samples = np.concatenate([white - samples[..., :1], samples[..., 1:]], axis=3)
    elif sense == PHOTOMETRIC.MINISWHITE:
        white = None  # these are measurements, and keep their values

    if sense == PHOTOMETRIC.SEPARATED and white == 255 and samples.shape[3] == 4:
        light = 255.0 - samples
        samples = (light[..., :3] * light[..., 3:] / 255).round().astype(np.uint8)
    elif sense > PHOTOMETRIC.PALETTE and not (sense == PHOTOMETRIC.YCBCR and page.jpegtables):
        raise InputError(f"its colours are {PHOTOMETRIC(sense).name}. Save it as grey or RGB")
    are_colours = sense >= PHOTOMETRIC.RGB and white in (255, 65535)
    if not are_colours and (count := samples.shape[3] - has_alpha) > 1:
        channel = chosen("channel", channel, count)
    picture = Picture.of(samples, white, has_alpha, channel)
    one = channel is not None and sense != PHOTOMETRIC.PALETTE
    stored = stored[..., channel, None] if one else stored[..., : stored.shape[3] - has_alpha]
    apply_band(picture, band, stored, orientation)
    return picture


def _slices(series: Any, request: Request) -> tuple[np.ndarray, int | None]:
    """One channel and frame as [slice, row, column, sample], and the sample that is wanted."""
    data, axes, channel = series.asarray(), series.axes, request.channel
    lengths = dict(zip(axes, data.shape, strict=True))
    stacked = [a for a, n in zip(axes, data.shape, strict=True) if a not in "YXS" and n > 1]
    # Programs that are told nothing of the axes write a stack as channels, or as colour planes.
    loose = [axis for axis in axes[: axes.index("Y")] if lengths[axis] > 1]
    as_stack = [lengths["X"], lengths["Y"], *(lengths[axis] for axis in loose)]
    if len(loose) == 1 and channel is None and list(request.shape or ()) == as_stack:
        axes, stacked = axes.replace(loose[0], "Z"), ["Z"]
    advice = f", or set shape = {as_stack} if they are slices" if len(loose) == 1 else ""

    picked = {}
    if "C" in stacked:
        picked["C"], channel = chosen("channel", channel, lengths["C"], advice), None
    elif loose == ["S"] and data.dtype.kind == "f" and "S" in axes:
        chosen("channel", channel, lengths["S"], advice)
    rest = [axis for axis in stacked if axis != "C"]
    if len(rest) > 1 or (rest == ["T"] and request.realisation is not None):
        axis = "T" if "T" in rest else rest[0]
        count = data.shape[axes.index(axis)]
        picked[axis] = chosen("realisation", request.realisation, count, ", each a frame in time")
    else:
        chosen("realisation", request.realisation, 1)
    for axis, index in picked.items():
        data, axes = data.take(index, axes.index(axis)), axes.replace(axis, "", 1)
    if "S" not in axes:
        data, axes = data[..., None], axes + "S"
    data = np.moveaxis(data, [axes.index(axis) for axis in "YXS"], [-3, -2, -1])
    if sum(n > 1 for n in data.shape[:-3]) > 1:
        raise InputError(f"it has the axes {series.axes} of {series.shape}, too many for a field")
    return data.reshape(-1, *data.shape[-3:]), channel


def _calibration(file: Any, page: Any) -> list[float] | None:
    """The size of a voxel, by OME or ImageJ. A resolution without these is for printing."""
    stated = dict(re.findall(r'PhysicalSize([XYZ])="([^"]+)"', file.ome_metadata or "")[::-1])
    if {"X", "Y"} <= set(stated):
        sizes = [float(stated[axis]) for axis in "XYZ" if axis in stated]
        named = dict(re.findall(r'PhysicalSize([XYZ])Unit="([^"]+)"', file.ome_metadata)[::-1])
        units = [html.unescape(named.get(axis, "µm")) for axis in "XYZ"]
    elif (imagej := file.imagej_metadata or {}).get("unit") or "spacing" in imagej:
        sizes = [*(1 / (n or 1) for n in page.resolution), abs(float(imagej.get("spacing", 1)))]
        units = [str(imagej.get(f"{axis}unit", imagej.get("unit"))) for axis in ("", "y", "z")]
    else:
        return None
    if len(set(units := units[: len(sizes)])) > 1:  # all are brought to that of x
        if not set(units) <= set(_METRES):
            raise InputError(f"its axes have different units, and not all are known: {units}")
        sizes = [
            size * _METRES[u] / _METRES[units[0]] for size, u in zip(sizes, units, strict=True)
        ]
    if page.tags.valueof(ORIENTATION_TAG, 1) > 4:
        sizes[:2] = sizes[1::-1]
    return [sizes[0], -sizes[1], *sizes[2:]] if min(sizes) > 0 else None
