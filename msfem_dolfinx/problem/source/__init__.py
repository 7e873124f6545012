"""The source f(x, t, u): how it is read, split into terms, assembled and checked."""

from ufl.core.expr import Expr

from .reaction import Reaction, derivative
from .source import Integrand, Source

__all__ = ["Expr", "Integrand", "Reaction", "Source", "derivative"]
