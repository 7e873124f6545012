"""The upscaled blocks, as a field that a case reads back, and as a deck."""

import textwrap
from pathlib import Path

import numpy as np

from ...upscaling.blocks import CLOSED, Blocks
from ..atomic import atomic_path
from .tables import FORMAT_VERSION

BLOCK_FILES = "upscaled.npz", "upscaled.toml", "upscaled.grdecl"


def write_blocks(folder: Path, blocks: Blocks) -> None:
    """Not collective."""
    arrays, tables, deck = (folder / name for name in BLOCK_FILES)
    dim, shape = len(blocks.widths), [len(along) for along in blocks.widths]
    rows, columns = (np.append(range(dim), k) for k in np.triu_indices(dim, 1))
    tensors = {"kappa": blocks.tensor, "lower": blocks.lower, "upper": blocks.upper}
    fields = {name: tensor[..., rows, columns] for name, tensor in tensors.items()}
    fields["capacity"] = blocks.capacity.clip(min=CLOSED * blocks.capacity.max())
    with atomic_path(arrays) as draft, draft.open("wb") as file:
        np.savez(file, porosity=blocks.porosity, format_version=FORMAT_VERSION, **fields)  # type: ignore[arg-type]
    text = f"# format_version {FORMAT_VERSION}. Add the sides and the equation.\n"
    text += f"[domain]\nwidths = {[along.tolist() for along in blocks.widths]}\n"
    for name in ("kappa", "capacity"):
        text += f'\n[{name}]\nfile = "{arrays.name}"\nvariable = "{name}"\nshape = {shape}\n'
    with atomic_path(tables) as draft:
        draft.write_text(text)
    with atomic_path(deck) as draft:
        draft.write_text(_deck(blocks))


def _deck(blocks: Blocks) -> str:
    """It has only the diagonal, and its layers run downward. A plane is one layer, 1 thick."""
    widths = [*blocks.widths, np.ones(1)][:3]
    shape = [len(along) for along in widths]
    diagonal = blocks.tensor.diagonal(axis1=-2, axis2=-1).reshape(*shape[::-1], -1)
    grids = np.meshgrid(*widths[::-1], indexing="ij")[::-1]
    keywords = {f"D{axis}": grid for axis, grid in zip("XYZ", grids, strict=True)}
    keywords |= {f"PERM{a}": k for a, k in zip("XYZ", np.moveaxis(diagonal, 3, 0), strict=False)}
    keywords["PORO"] = blocks.capacity.reshape(shape[::-1])
    text = f"-- format_version {FORMAT_VERSION}. PORO is the mean capacity.\n"
    text += f"SPECGRID\n{' '.join(map(str, shape))} 1 F /\n"
    for name, values in keywords.items():
        numbers = " ".join(f"{value:.10g}" for value in values[::-1].ravel())
        text += f"\n{name}\n{textwrap.fill(numbers, 78, break_on_hyphens=False)}\n/\n"
    return text
