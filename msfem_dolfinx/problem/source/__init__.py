"""The source f(x, t, u): how it is read, split into terms, assembled and checked."""

from ufl.core.expr import Expr

from .reaction import Assembler, Reaction, derivative
from .source import Integrand, Source

__all__ = ["Assembler", "Expr", "Integrand", "Reaction", "Source", "derivative"]
