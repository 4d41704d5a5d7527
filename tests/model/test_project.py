import pymc as pm
import pytensor
import pytest
from cases import THETA, slow_except, square
from numpy.testing import assert_allclose

import pymc_demf as demf

DOMAIN = demf.Domain(square(), range(4))
LINEAR = DOMAIN.times[:, None] + square().vertices @ [10, 100]


def test_project_interpolates_in_space_and_time():
    u = demf.DEMF.dist(DOMAIN, **THETA)
    points = [[0.5, 0.25], [0.5, 0.25], [1, 0]]
    assert_allclose(demf.project(u, points, [0, 1.5, 3]).eval({u: LINEAR}), [30, 31.5, 13])
    assert_allclose(demf.project(2 * u, points, 2).eval({u: LINEAR}), [64, 64, 24])


@pytest.mark.parametrize("mode", slow_except(["FAST_COMPILE", "NUMBA"], "FAST_COMPILE"))
def test_project_follows_swapped_data(mode):
    with pm.Model():
        u = demf.DEMF("u", DOMAIN, **THETA)
        projected = demf.project(u, pm.Data("xy", [[0.5, 0.25]]), pm.Data("t", [1.0]))
        function = pytensor.function([u], projected, mode=mode)
        assert_allclose(function(LINEAR), [31])
        pm.set_data({"xy": [[1, 0], [0, 1]], "t": [0.5, 3]})
        assert_allclose(function(LINEAR), [10.5, 103])
        pm.set_data({"xy": [[1, 0], [0, 2]]})
        with pytest.raises(ValueError, match=r"outside the mesh.*row 1"):
            function(LINEAR)


def test_mistakes_are_explained():
    u, w = demf.DEMF.dist(DOMAIN, **THETA), demf.Matern.dist(square(), sigma=1, range_space=1)
    with pytest.raises(ValueError, match="`times` is needed"):
        demf.project(u, [[0, 0]])
    with pytest.raises(ValueError, match="has no time"):
        demf.project(w, [[0, 0]], 1)
    with pytest.raises(TypeError, match="must be a DEMF or Matern"):
        demf.project(LINEAR, [[0, 0]], 1)
    with pytest.raises(ValueError, match="whole field"):
        demf.project(u[0], [[0, 0]], 1)
    with pytest.raises(ValueError, match="must be data"):
        demf.project(u, [[0, 0]], pm.Uniform.dist())
    with pm.Model(), pytest.raises(ValueError, match="outside the mesh"):
        demf.project(u, pm.Data("xy", [[2.0, 0]]), 1)
