"""The function spaces that a problem may have."""

import basix
import numpy as np
from dolfinx import fem

from ..mesh.lattice import faulted
from ..mesh.numbering import is_cellwise
from ..support.errors import InputError
from .facet_elements import FacetSpace


def require_supported(V: fem.FunctionSpace) -> None:
    if not isinstance(V, fem.FunctionSpace):
        raise InputError(f"V must be a DOLFINx FunctionSpace, not {type(V).__name__}")
    element, mesh = V.ufl_element(), V.mesh
    if element.is_mixed or element.reference_value_shape:
        raise InputError("vector and mixed spaces are not supported: V must be scalar")
    if faulted(mesh) and not is_cellwise(V):
        raise InputError('a grid with faults needs cell-centred elements: "cells", or DG 0')
    if isinstance(V, FacetSpace):
        return
    if element.element_family != basix.ElementFamily.P or (
        element.discontinuous and element.degree
    ):
        raise InputError("only continuous Lagrange elements are supported, and DG 0")
    if element.degree > 1:
        raise InputError(f"degree {element.degree} is not supported: V must have degree 1")
    if mesh.geometry.cmaps[0].degree != 1:
        raise InputError("curved cells are not supported: the mesh's geometry must have degree 1")
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("single precision is not supported: the mesh must be float64")
    if mesh.topology.dim != mesh.geometry.dim:
        raise InputError(
            f"a mesh of dimension {mesh.topology.dim} in {mesh.geometry.dim}D is not supported"
        )
