"""The interpreter against PyTensor, and its Taylor series against PyTensor's derivatives."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

from pymc_demf.ops.interpreter.interpreted import TaylorExpanded

X = np.array([0.3, 0.7, 1.9])
FUNCTIONS = {
    "rational": lambda x, a: (a - x) ** 2 / (1 + x * x * a) + pt.sqrt(x) * x**a,
    "links": lambda x, a: pt.softplus(a * x) + pt.sigmoid(-x) * pt.log1p(pt.expm1(x)) + pt.log(x),
    "without a rule": lambda x, a: pt.gammaln(x + a) + pt.erfc(x) * a**x + pt.maximum(x, 0.5) ** 3,
    "branches": lambda x, a: pt.switch(x > 0.5, pt.exp(x), a) + pt.abs(x - 1),
    "moves": lambda x, a: pt.concatenate([x[[2, 2]].inc(x[0] ** 2), a[None] * x.sum() ** 2])[1:],
    "reductions": lambda x, a: pt.logsumexp(pt.stack([x, a * x**2]), axis=0) + x.max() ** 3,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_series_along_a_path(name):
    x, a, t = pt.dvector(), pt.dscalar(), pt.dscalar()
    first, second, weights = np.random.default_rng(0).normal(size=(3, 3))
    along = [(FUNCTIONS[name](X + first * t + second * t**2, a) * weights).sum()]
    for k in (1, 2):
        along.append(pytensor.grad(along[-1], t) / k)
    expected = pytensor.function([t, a], along, pytensor.Mode("py", None))(0, 1.4)
    function = TaylorExpanded([x, a], lambda: [(FUNCTIONS[name](x, a) * weights).sum()])
    assert_allclose(function.given([1.4]).series(X, first, second)[0], expected, rtol=1e-10)
