import math
import re

import basix.ufl
import numpy as np
import pytest
import ufl
from hypothesis import given
from hypothesis import strategies as st
from ufl.algorithms.analysis import extract_type

from msfem_dolfinx.case.formula import parse_formula
from msfem_dolfinx.support.errors import InputError

NAMES = ["x", "y", "eps"]
X, Y = ufl.SpatialCoordinate(ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,))))
UNARY = ["sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "log"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        *[(f"{f}(x)", getattr(math, f)(0.3)) for f in [*UNARY, "log10", "sqrt", "erf"]],
        ("ln(y) + atan2(y, -x)", math.log(2) + math.atan2(2, -0.3)),
        ("abs(-x) * sign(-y)", -0.3),
        ("min(x, y, 0.1) + max(+x, 1/2)", 0.6),
        (" (x - x**3)\n / eps**2", 27.3),
        ("-y**2 + y**-2 + 2**y + y**0.5 + y**5 + x**0", 33.25 + math.sqrt(2)),
        ("2*pi", 2 * math.pi),
        ("floor(10*x) + ceil(y) + floor(-x) + ceil(x) + -x % 0.25 + y % 1", 5.2),
        ("where(0 < x <= 0.5 and not y == 1, 5, 7)", 5),
        ("where(eps > 1 or x > y, 5, 7) + where(eps < 1 or x > y, 1, 2)", 8),
        ("where(eps > 1 and x < y, log(eps - 1), x)", 0.3),
    ],
)
def test_numpy_and_ufl_give_the_value(text, expected):
    formula = parse_formula(text, NAMES)
    assert formula.numpy(x=np.full(3, 0.3), y=2, eps=0.1) == pytest.approx([expected] * 3)
    assert formula.ufl(x=X, y=Y, eps=0.1)((0.3, 2.0)) == pytest.approx(expected)


@given(
    st.recursive(
        st.sampled_from(["x", "y", "eps", "2", "0.5"]),
        lambda inner: st.builds(
            str.format,
            st.sampled_from(
                ["({} - {})", "({} * {})", "sin({})**2/(2 + cos({}))", "where(x < 1, {}, {})"]
            ),
            inner,
            inner,
        ),
        max_leaves=8,
    )
)
def test_numpy_and_ufl_agree(text):
    formula = parse_formula(text, NAMES)
    expected = formula.numpy(x=0.3, y=2, eps=0.1)
    assert formula.ufl(x=X, y=Y, eps=0.1)((0.3, 2.0)) == pytest.approx(expected)


def test_names_are_those_in_use():
    assert parse_formula("sin(pi*x) / µ", ["x", "y", "µ"]).names == {"x", "µ"}


def test_integer_powers_stay_polynomial():
    products = parse_formula("x**2 + x**3.0 + x**eps + x**-2", NAMES).ufl(x=X, eps=4)
    assert not extract_type(products, ufl.classes.Power)
    assert isinstance(parse_formula("x**5", NAMES).ufl(x=X).ufl_operands[1], ufl.classes.IntValue)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x^2", "**"),
        ("", "empty"),
        ("2x", "A product needs *"),
        ("sin(x", "never closed"),
        ("0,5*x", "decimals with a point"),
        ("x + z", "'z' is not a known name"),
        ("np.sin(x)", "'np.sin' is not a function"),
        ("open('k')", "'open' is not a function"),
        ("x.real", "'x.real' is not allowed"),
        ("x[0]", "'x[0]' is not allowed"),
        ("x // 2", "'x // 2' is not allowed"),
        ("1j", "'1j' is not allowed"),
        ("x # a\n + 1", "'#'"),
        ("sin(x, y)", "needs 1 argument"),
        ("2*(x < 1)", "where(a < b, p, q)"),
        ("where(x, 1, 2)", "'x' is not a comparison"),
        ("x + 9**9**9", "'9**9**9' is not a finite"),
        ("x + sqrt(-1)", "'sqrt(-1)' is not a finite"),
        ("x + 1/0", "'1/0' divides by zero"),
        ("1e999", "too large"),
        pytest.param("9" * 400, "too large", id="digits"),
        pytest.param("-" * 5000 + "x", "deep", id="signs"),
        pytest.param("+".join("x" * 4000), "deep", id="terms"),
        pytest.param("x" * 10_001, "longer", id="length"),
    ],
)
def test_refusals_name_the_piece(text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        parse_formula(text, NAMES)


def test_values_that_make_it_undefined():
    formula = parse_formula("log(x) / eps", NAMES)
    with pytest.raises(InputError, match="at eps = 1, x = -2"):
        formula.numpy(x=[1, -2], eps=1)
    with pytest.raises(InputError, match="cannot be evaluated"):
        formula.ufl(x=X, eps=0.0)
    with pytest.raises(InputError, match="no value for eps"):
        formula.ufl(x=X)
    assert parse_formula("where(x > 0, 1/x, 0)", NAMES).numpy(x=[0, 2]).tolist() == [0, 0.5]
