"""What GDAL knows of a raster: where its pixels are, which have data, and how they are scaled."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...support.errors import InputError, Note
from ...support.parallel import Mask
from ..text import read_text
from .layout import Request
from .picture import Picture, upright

IN_DEGREES = "its coordinates are degrees, which were taken for lengths"


class Band(NamedTuple):
    """How to read the samples of one band. `hidden` is from a mask of the whole raster."""

    no_data: float | None = None
    scale: float = 1.0
    offset: float = 0.0
    hidden: Mask | None = None


class Geography(NamedTuple):
    """`steps` and `corner` are as in a `Picture`."""

    bands: tuple[Band, ...] = ()
    steps: list[float] | None = None
    corner: list[float] | None = None

    def band(self, channel: int | None) -> Band:
        return self.bands[min(channel or 0, len(self.bands) - 1)] if self.bands else Band()


@contextmanager
def opened(name: str | Path, driver: str) -> Iterator[Any]:
    """A rasterio dataset. With its driver named, GDAL follows no file that refers to others."""
    import rasterio  # it is slow to import, and few runs need it

    # A world file is the later word. And listing a folder for each of its slices is quadratic.
    options = {"GDAL_GEOREF_SOURCES": "PAM,WORLDFILE,INTERNAL"}
    with rasterio.Env(**options, GDAL_DISABLE_READDIR_ON_OPEN=True), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(name, driver=driver) as raster:
            yield raster


def geography_of_image(path: Path, driver: str, request: Request) -> Geography:
    try:
        with opened(path.resolve(), driver) as raster:
            found, used = geography(raster, request), {Path(name).name for name in raster.files}
    except OSError as error:  # tifffile knows more codecs
        request.notes.append(f"its place and its no-data value, if any, are not applied ({error})")
        return Geography()
    for suffix in (".tfw", ".tifw", ".pgw", ".pngw", ".wld"):
        if (file := path.with_suffix(suffix)).is_file() and not (file.name in used and found.steps):
            request.notes.append(f"{file.name} is damaged, and is not applied")
    return found


def geography(raster: Any, request: Request) -> Geography:
    masked = [flag.name for flag in raster.mask_flag_enums[0]] == ["per_dataset"]
    hidden = raster.read_masks(1) == 0 if masked else None
    stated = zip(raster.nodatavals, raster.scales, raster.offsets, strict=True)
    bands = tuple(Band(*each, hidden) for each in stated)
    if raster.gcps[0]:
        request.notes.append("its control points warp the image, and are not applied")
    if (matrix := raster.transform).is_identity or matrix.is_degenerate:
        return Geography(bands)
    if request.from_file and raster.crs and raster.crs.is_geographic:
        request.notes.append(IN_DEGREES)
    if not (matrix.b or matrix.d):
        return Geography(bands, [matrix.a, matrix.e], [matrix.c, matrix.f])
    width, height = math.hypot(matrix.a, matrix.d), math.hypot(matrix.b, matrix.e)
    if request.from_file:
        if abs(matrix.determinant) < (1 - 1e-6) * width * height:
            raise InputError("its pixels are sheared. Warp it to a grid, or set from_file = false")
        angle = math.degrees(math.atan2(matrix.d, matrix.a))
        turned = f"it is turned by {angle:.4g}°: x runs along its rows, from 0 at its corner"
        request.notes.append(Note(turned))
    return Geography(bands, [width, math.copysign(height, matrix.determinant)])


def apply_band(picture: Picture, band: Band, stored: np.ndarray, orientation: int) -> None:
    """`stored` has the file's own numbers, before any palette or change of depth."""
    marks = [] if band.hidden is None else [upright(band.hidden[None], orientation)]
    scaled = (band.scale, band.offset) != (1, 0) and picture.pixels.shape[3] == 1
    if band.no_data is not None:
        if not scaled and np.array_equal(stored, picture.pixels, equal_nan=True):
            picture.no_data = (band.no_data,)  # `facies` may yet give it a κ
        if stored.shape[3] > 1 or not picture.no_data:
            picture.no_data = ()
            marks.append((stored == band.no_data).all(axis=3))
    if scaled:
        picture.pixels, picture.white = stored[..., :1] * np.float64(band.scale) + band.offset, None
    for mark in filter(np.any, marks):
        mark = np.broadcast_to(mark, picture.shape)
        picture.hidden = mark if picture.hidden is None else mark | picture.hidden


def is_in_degrees(path: Path) -> bool:
    """By the projection file beside a raster."""
    if not (file := path.with_suffix(".prj")).is_file():
        return False
    from rasterio.crs import CRS

    with suppress(ValueError):
        return CRS.from_wkt(read_text(file)).is_geographic
    return "GEOGRAPHIC" in read_text(file).upper()  # ESRI's older form
