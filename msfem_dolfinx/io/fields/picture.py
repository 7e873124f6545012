"""What the readers of PNG and TIFF files return."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...support.errors import InputError
from ...support.parallel import Mask
from .layout import chosen

ORIENTATION_TAG = 274
# The entry of a transparent pixel, among integers.
TRANSPARENT = -1


@dataclass
class Picture:
    """Slices of one size, as they are seen.

    Attributes:
        pixels: Indexed [slice, row, column, sample], with one sample or with red, green and blue.
        white: The level of white, where the type of the samples has one.
        hidden: The pixels that are transparent.
        no_data: The values that mark a pixel without data.
        steps: The change in x, y(, z) from one column, row or slice to the next.
        corner: x and y at the outer corner of the first pixel.
    """

    pixels: np.ndarray
    white: float | None
    hidden: Mask | None = None
    no_data: tuple[float, ...] = ()
    steps: list[float] | None = None
    corner: list[float] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pixels.shape[:3]

    @classmethod
    def of(
        cls, samples: np.ndarray, white: float | None, has_alpha: bool, channel: int | None
    ) -> Self:
        """Take off the alpha, which is the last sample, and keep one channel or the colours."""
        hidden = None
        if has_alpha:
            samples, alpha = samples[..., :-1], samples[..., -1]
            if (partly := (alpha != 0) & (alpha != (white or alpha.max()))).any():
                _, row, column = np.unravel_index(partly.argmax(), partly.shape)
                raise InputError(
                    f"the pixel in row {row}, column {column} is partly transparent, so its colour "
                    "is not defined. Save the image with each pixel opaque or wholly transparent"
                )
            hidden = None if alpha.all() else alpha == 0
        if channel is not None:
            samples = samples[..., chosen("channel", channel, samples.shape[3]), None]
        else:
            grey = (samples[..., 1:] == samples[..., :1]).all(axis=3)
            if (grey if hidden is None else grey | hidden).all():
                samples = samples[..., :1]
        return cls(np.ascontiguousarray(samples), white, hidden)


def upright(samples: np.ndarray, orientation: int) -> np.ndarray:
    """Turn [slice, row, column, sample] as the orientation tag of TIFF and Exif says."""
    if orientation in (5, 6, 7, 8):
        samples = samples.swapaxes(1, 2)
    flips = {2: (2,), 3: (1, 2), 4: (1,), 6: (2,), 7: (1, 2), 8: (1,)}
    return np.flip(samples, flips.get(orientation, ()))
