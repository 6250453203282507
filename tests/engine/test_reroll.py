import casadi as ca
import numpy as np
import pytest

from epiplan.engine import Pointwise, depends
from epiplan.engine.codegen.builder import Builder
from epiplan.engine.codegen.translate import emit
from epiplan.engine.numeric import jacobian

SIZE = 41
FORMS = {
    "plain": lambda c, d, x, v, b: c @ x,
    "scaled, with a remainder": lambda c, d, x, v, b: v - (b * c / v[0]) @ (x / v) + b * x,
    "two settings": lambda c, d, x, v, b: (c - (1 - b) * d.T) @ x,
    "scaled by rows and columns": lambda c, d, x, v, b: (c * (v @ v.T)) @ x,
    "one after another": lambda c, d, x, v, b: c @ ca.tanh(-(d @ x) / SIZE) + c @ v,
    "forward derivative": lambda c, d, x, v, b: ca.jtimes(x * ((b * c) @ x), x, v),
    "reverse derivative": lambda c, d, x, v, b: ca.jtimes(x * (c @ (b * x)), x, v, True),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_product_with_a_matrix_is_a_loop_and_has_casadi_s_value(form):
    c, d = ca.SX.sym("c", SIZE, SIZE), ca.SX.sym("d", SIZE, SIZE)
    x, v, b = ca.SX.sym("x", SIZE), ca.SX.sym("v", SIZE), ca.SX.sym("b")
    varying, shared = ca.vertcat(x, v, b), ca.vertcat(ca.vec(c), ca.vec(d))
    result, rng = FORMS[form](c, d, x, v, b), np.random.default_rng(0)
    points, numbers = rng.uniform(0.5, 2, (2 * SIZE + 1, 3)), rng.normal(size=2 * SIZE**2)

    expected = ca.Function("f", [varying, shared], [result])(points, numbers)
    found = Pointwise(varying, shared, result)(points, numbers)
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-10)

    code = Builder("size")
    own = code.view(code.pointer("own"), varying.numel(), vector=True)
    common = code.view(code.pointer("common"), shared.numel(), vector=False)
    emit(code, [(varying, own), (shared, common)], [result])
    assert code.text().count("fmul") < SIZE**2 / 3


def test_a_jacobian_by_rows_is_casadi_s():
    x = ca.SX.sym("x", SIZE)
    rates = x * (ca.DM(np.random.default_rng(0).normal(size=(SIZE, SIZE))) @ x)
    both = ca.Function("f", [x], [jacobian(rates, x), ca.jacobian(rates, x)])(np.arange(SIZE))
    np.testing.assert_allclose(*both, rtol=1e-12)


def test_a_symbol_counts_as_mentioned_even_without_a_slope():
    x, y, z = (ca.SX.sym(name) for name in "xyz")
    assert depends(ca.floor(x) + (z > 1), [x, y, z, x]).tolist() == [True, False, True, True]
    assert depends(ca.SX(0, 1), [x]).tolist() == [False]
    assert depends(x, []).size == 0
