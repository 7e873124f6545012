"""Fields in PNG and TIFF images, and in stacks of them."""

import re
from contextlib import nullcontext
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps, ImageSequence

from ...support import limits
from ...support.errors import InputError
from ..text import decoding, first_bytes, reading
from .layout import Entries, Request, require_same_shape

SUFFIXES = (".png", ".tif", ".tiff")
GREY_TO_COLOUR = 0x010101


def read_images(path: Path, request: Request) -> Entries:
    """Read an image, the pages of a TIFF file, or a folder of slices in natural order."""
    files = _slice_files(path) if path.is_dir() else [path]
    slices: list[np.ndarray] = []
    labels = []
    for file in files:
        with nullcontext() if file == path else reading(Path(file.name)):
            pages = _pages(file, 1 if slices else len(files))
        slices += pages
        name = "" if file == path else f" of {file.name}"
        labels += [f" of page {n}{name}" if len(pages) > 1 else name for n in range(len(pages))]

    coloured = any(pixels.ndim == 3 for pixels in slices)
    for pixels, label in zip(slices, labels, strict=True):
        if (pixels.shape[:2], pixels.dtype) != (slices[0].shape[:2], slices[0].dtype):
            raise InputError(
                f"the slices differ: {_size(slices[0])}{labels[0]}, but {_size(pixels)}{label}"
            )
    values = np.stack([_colours(pixels) for pixels in slices] if coloured else slices)
    require_same_shape(values.shape[::-1], request.shape)
    return Entries(
        values[..., None],
        lambda z, y, x, _: f"row {y}, column {x}{labels[z]} (from 0 at the top left)",
        reversed_axes=(1,),
        white={"uint8": 255, "uint16": 65535, "float32": 1}.get(values.dtype.name),
        coloured=coloured,
    )


def _slice_files(folder: Path) -> list[Path]:
    def natural(file: Path) -> list[int | str]:
        parts = re.split(r"(\d+)", file.name.lower())
        return [int(part) if i % 2 else part for i, part in enumerate(parts)]

    files = [f for f in folder.iterdir() if f.suffix.lower() in SUFFIXES and f.name[0] != "."]
    if not files:
        raise InputError("this folder holds no PNG or TIFF slices")
    return sorted(sorted(files), key=natural)


def _pages(file: Path, copies: int) -> list[np.ndarray]:
    """The pages of a file, if `copies` files of its size are within the limits."""
    first_bytes(file)
    with decoding("PNG or TIFF"), Image.open(file, formats=["PNG", "TIFF"]) as image:
        cells = copies * getattr(image, "n_frames", 1) * image.width * image.height
        limits.require_cells(cells, "the image")
        limits.require_memory(8 * cells, "the image")
        return [_pixels(ImageOps.exif_transpose(page)) for page in ImageSequence.Iterator(image)]


def _pixels(image: Image.Image) -> np.ndarray:
    """Grey levels, or red, green and blue on a last axis if the image has any colour."""
    if image.mode in ("L", "I", "F") or image.mode.startswith("I;16"):
        pixels = np.asarray(image)
        return pixels.astype(pixels.dtype.newbyteorder("="), copy=False)
    pixels = np.asarray(image.convert("RGBA"))
    if pixels[..., 3].min() < 255:
        row, column = np.unravel_index(pixels[..., 3].argmin(), pixels.shape[:2])
        raise InputError(
            f"the pixel in row {row}, column {column} is transparent, so its colour is "
            "not defined. Save the image without transparency"
        )
    is_grey = (pixels[..., 1:3] == pixels[..., :1]).all()
    return pixels[..., 0].copy() if is_grey else pixels[..., :3]


def _colours(pixels: np.ndarray) -> np.ndarray:
    weights = np.array([0x10000, 0x100, 1], np.int32)
    return pixels @ weights if pixels.ndim == 3 else pixels.astype(np.int32) * GREY_TO_COLOUR


def _size(pixels: np.ndarray) -> str:
    return f"{pixels.shape[1]} x {pixels.shape[0]} {pixels.dtype} pixels"
