"""A case's fields as far as its parameters make them: by a formula, a seed or factors."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..io.fields.field import Field
from ..mesh.geometry import bounding_box
from ..mesh.lattice import entry_at
from ..problem.coefficients import cell_values, sample_field, stretch_field
from ..problem.media import generate_field, random_field
from ..support.errors import InputError
from ..support.parallel import Array, Indices, Mask, shared_failure
from .formula import Formula, function_of_x, parse_key
from .medium_keys import STATISTICS, Domain, FieldKeys

# Cells along an axis, in 2D and in 3D, where neither the case nor a file says.
DEFAULT_CELLS = {2: 128, 3: 32}


def formulas(
    mesh: Mesh, name: str, keys: FieldKeys, parameters: Mapping[str, float]
) -> list[Formula]:
    if keys.factors:
        pairs = keys.factors.items()
        return [parse_key(f"{name}.factors.{key}", text, parameters) for key, text in pairs]
    if isinstance(keys.seed, str):
        return [parse_key(f"{name}.seed", keys.seed, parameters)]
    texts = [keys.formula] if isinstance(keys.formula, str) else keys.formula or []
    return [
        parse_key(f"{name}.formula", text, [*"xyz"[: mesh.geometry.dim], *parameters])
        for text in texts
    ]


def generated(
    mesh: Mesh, domain: Domain, name: str, keys: FieldKeys, parameters: Mapping[str, float]
) -> Any:
    cells = domain.cells or [2 * DEFAULT_CELLS[mesh.geometry.dim]] * mesh.geometry.dim
    kind, contrast = keys.generate or "", keys.contrast or 1.0
    lower, upper = bounding_box(mesh)

    @lru_cache(maxsize=1)
    def drawn(seed: float) -> Array:
        if seed < 0 or seed % 1:
            raise InputError(f"{name}.seed must be a whole number, but is {seed:g}")
        if not keys.is_gaussian:
            return generate_field(kind, cells, contrast, int(seed))
        wraps = domain.periodic or () if keys.periodic is None else keys.periodic
        given = {key: value for key, value in keys.given().items() if key in STATISTICS}
        given |= {"size": upper - lower, "periodic": wraps, "seed": int(seed)}
        return random_field(kind, cells, **given)

    if not isinstance(keys.seed, str):
        with shared_failure(mesh.comm):
            values = drawn(keys.seed or 0)
        return stretch_field(mesh, values, name)
    (formula,) = formulas(mesh, name, keys, parameters)

    def at(x: Array) -> Array:
        index = entry_at((x.T[:, : len(cells)] - lower) / (upper - lower), np.array(cells))
        return drawn(float(formula.numpy(**parameters)))[tuple(index.T[::-1])]

    return at


def facies_cells(mesh: Mesh, name: str, field: Field, key: str) -> Mask:
    if field.labels is None:
        raise InputError(f"{name}.factors needs a file with one facies for each cell")
    if key not in field.facies:
        known = ", ".join(field.facies)
        raise InputError(f"{name}.factors names {key!r}, but the active facies are {known}")
    return cell_values(sample_field(mesh, field.labels == field.facies.index(key))) > 0


def scaled(
    mesh: Mesh,
    name: str,
    keys: FieldKeys,
    base: fem.Function,
    cells: Mapping[str, Indices | Mask],
    parameters: Mapping[str, float],
) -> Any:
    """`base` times the factors, which take the parameters anew for each problem."""
    if not keys.factors:
        return base
    factors = dict(zip(keys.factors, formulas(mesh, name, keys, parameters), strict=True))

    def at_midpoints(x: Array) -> Array:
        values = cell_values(base)
        for key, formula in factors.items():
            factor = function_of_x(f"{name}.factors.{key}", formula, lambda: parameters)
            if not (number := float(factor(np.zeros(3)))) > 0:
                raise InputError(f"{name}.factors.{key} must be positive, but is {number:g}")
            values[cells[key]] *= number
        return np.moveaxis(values, 0, -1)

    return at_midpoints
