"""Fields in PNG and TIFF images, and in stacks of them."""

import re
from contextlib import nullcontext
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import Image

from ...support import limits
from ...support.errors import InputError
from ..text import decoding, first_bytes, reading
from .geography import apply_band, geography_of_image
from .layout import Entries, Request, require_same_shape
from .picture import ORIENTATION_TAG, TRANSPARENT, Picture, upright
from .rasters import raster_coordinates
from .tiff import read_tiff

SUFFIXES = (".png", ".tif", ".tiff")


def read_images(path: Path, request: Request) -> Entries:
    """Read an image, the pages of a TIFF file, or a folder of slices in natural order."""
    files = _slice_files(path) if path.is_dir() else [path]
    pictures: list[Picture] = []
    labels = []
    for file in files:
        with nullcontext() if file == path else reading(Path(file.name)):
            found = _pictures(file, request)
        if not pictures:
            cells = len(files) * sum(picture.pixels[..., 0].size for picture in found)
            limits.require_cells(cells, "the image")
            limits.require_memory(8 * cells, "the image")
        pictures += found
        name, pages = "" if file == path else f" of {file.name}", sum(len(p.pixels) for p in found)
        labels += [f" of page {n}{name}" if pages > 1 else name for n in range(pages)]

    first, page = pictures[0], 0
    for picture in pictures:
        if _size(picture) != _size(first):
            raise InputError(
                f"the slices differ: {_size(first)}{labels[0]}, but {_size(picture)}{labels[page]}"
            )
        page += len(picture.pixels)
    values, white, coloured = _codes(pictures)
    require_same_shape(values.shape[::-1], request.shape)
    no_data = {value for picture in pictures for value in picture.no_data}
    if any(picture.hidden is not None for picture in pictures):
        masks = [np.broadcast_to(p.hidden is not None and p.hidden, p.shape) for p in pictures]
        mark = np.float32(np.nan) if values.dtype.kind == "f" else np.int8(TRANSPARENT)
        values, no_data = np.where(np.concatenate(masks), mark, values), {*no_data, float(mark)}
    steps, corner = first.steps, first.corner
    return Entries(
        values[..., None],
        lambda z, y, x, _: f"row {y}, column {x}{labels[z]} (from 0 at the top left)",
        reversed_axes=(1,) * (steps is None or steps[1] < 0) + (2,) * bool(steps and steps[0] < 0),
        white=white,
        coloured=coloured,
        coordinates=raster_coordinates(values.shape[::-1], steps, corner),
        no_data=(*no_data, *[np.nan] * (values.dtype.kind == "f")),
    )


def _slice_files(folder: Path) -> list[Path]:
    def natural(file: Path) -> list[int | str]:
        parts = re.split(r"(\d+)", file.name.lower())
        return [int(part) if i % 2 else part for i, part in enumerate(parts)]

    files = [f for f in folder.iterdir() if f.suffix.lower() in SUFFIXES and f.name[0] != "."]
    if not files:
        raise InputError("this folder holds no PNG or TIFF slices")
    return sorted(sorted(files), key=natural)


def _pictures(file: Path, request: Request) -> list[Picture]:
    start = first_bytes(file)
    with decoding("PNG or TIFF"):
        if not start.startswith(b"\x89PNG"):
            return read_tiff(file, request)
        if request.realisation:
            raise InputError(f"realisation = {request.realisation}, but a PNG file has only one")
        return _read_png(file, start[24], request)


def _read_png(file: Path, bits: int, request: Request) -> list[Picture]:
    with Image.open(file, formats=["PNG"]) as image:
        frames = getattr(image, "n_frames", 1)
        limits.require_memory(16 * frames * image.width * image.height, "the image")
        pictures, found = [], geography_of_image(file, "PNG", request)
        band = found.band(request.channel)
        if "transparency" in image.info:  # which GDAL gives as a value without data
            band = band._replace(no_data=None)
        for frame in range(frames):
            image.seek(frame)
            if bits == 16:  # Pillow keeps only the high byte of a colour
                if frames > 1:
                    raise InputError("this is a 16-bit animation. Save the slices as a TIFF stack")
                samples = imagecodecs.png_decode(file.read_bytes())
            else:
                plain = image.mode == "L" and "transparency" not in image.info
                samples = np.asarray(image if plain else image.convert("RGBA"))
            samples = samples.reshape(1, image.height, image.width, -1)
            samples = upright(samples, orientation := image.getexif().get(ORIENTATION_TAG, 1))
            white, has_alpha = np.iinfo(samples.dtype).max, samples.shape[3] % 2 == 0
            pictures.append(picture := Picture.of(samples, white, has_alpha, request.channel))
            stored = picture.pixels
            if image.mode == "P":
                stored = upright(np.asarray(image)[None, ..., None], orientation)
            apply_band(picture, band, stored, orientation)
            picture.steps, picture.corner = found.steps, found.corner
        return pictures


def _codes(pictures: list[Picture]) -> tuple[np.ndarray, float | None, bool]:
    """Grey levels, or else one integer for each colour, with the level of white."""
    white, coloured = pictures[0].white, any(p.pixels.shape[3] == 3 for p in pictures)
    if not coloured:
        layers = [picture.pixels[..., 0] for picture in pictures]
        return (layers[0] if len(layers) == 1 else np.concatenate(layers)), white, False

    def packed(bits: int, shift: int) -> np.ndarray:
        weights = np.array([1 << 2 * bits, 1 << bits, 1], np.int32 if bits == 8 else np.int64)
        spread = [np.broadcast_to(p.pixels >> shift, (*p.shape, 3)) for p in pictures]
        return np.concatenate([pixels @ weights for pixels in spread])

    if white == 255:
        return packed(8, 0), 255, True
    # Colours go by their usual names, unless two would share one.
    deep, shallow = packed(16, 0), packed(8, 8)
    apart = len(np.unique(shallow)) == len(np.unique(deep))
    return (shallow, 255, True) if apart else (deep, 65535, True)


def _size(picture: Picture) -> str:
    return f"{picture.shape[2]} x {picture.shape[1]} {picture.pixels.dtype} pixels"
