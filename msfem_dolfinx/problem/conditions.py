"""The conditions that a user gives to a side."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from ..support.parallel import Array, Indices, Mask

Facets = Indices | Callable[[Array], Mask] | None


@dataclass(frozen=True)
class Dirichlet:
    """u = `value` on `facets`.

    Attributes:
        facets: Local facet indices, or a function of `x` that marks boundary facets as for
            `locate_entities_boundary`. None stands for the whole boundary.
        value: A number, a UFL expression, a `Schedule`, or a NumPy function of `x`, of `t` or of
            both.
        name: Its key in `solution.flows`. The default is its place, as in `"bcs[0]"`.
    """

    facets: Facets = None
    value: Any = 0.0
    _: KW_ONLY
    name: str | None = None


@dataclass(frozen=True)
class Flux:
    """κ ∂u/∂n = `value` on `facets`, with n pointing outward. Takes what `Dirichlet` takes.

    It may also be a function of `u`, written with UFL as a source is.
    """

    facets: Facets = None
    value: Any = 0.0
    _: KW_ONLY
    name: str | None = None


@dataclass(frozen=True)
class Robin:
    """κ ∂u/∂n = `transfer` (`ambient` - u) on `facets`.

    Both take what a `Dirichlet` value takes. But `transfer` is part of the operator, as κ is: it
    cannot change with time.
    """

    facets: Facets = None
    transfer: Any = 1.0
    ambient: Any = 0.0
    _: KW_ONLY
    name: str | None = None
