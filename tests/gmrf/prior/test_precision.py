import numpy as np
import pytest
from cases import MODELS, SHARED, THETA, covariance, needs_shared, shared_mesh, square
from numpy.testing import assert_allclose
from scipy.io import mmread

from pymc_demf import Domain, Mesh, precision
from pymc_demf.gmrf.prior.combinations import with_options
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.methods import USES_IN_MCMC, choose_method, draw
from pymc_demf.gmrf.prior.modal import Eigenmodes
from pymc_demf.gmrf.prior.scales import scales_at

DOMAINS = {
    "interval": Domain(square(), np.arange(5) * 0.7),
    "shortest": Domain(square(3), range(4)),
    "cycle": Domain(square(), range(5), period=5),
    "short cycle": Domain(square(3), range(3), period=3),
    "sphere": Domain(Mesh.sphere(14, radius=0.6), range(4)),
    "line": Domain(Mesh.line([0, 0.2, 0.5, 0.6, 1]), range(6)),
    "uneven": Domain(square(), [0, 0.3, 1, 4]),
    "uneven cycle": Domain(square(), [0, 0.3, 1, 4], period=6),
}


@needs_shared
@pytest.mark.parametrize("order", MODELS.values())
@pytest.mark.parametrize("time", ["interval", "cyclic"])
def test_equals_inlaspacetime(order, time):
    mesh = shared_mesh("reference/meshes/plane")
    domain = Domain(mesh, np.arange(8) / 2, period=4 if time == "cyclic" else None)
    name = f"reference/inlaspacetime/Q_{''.join(map(str, order))}_{time}.mtx.gz"
    theirs, ours = (
        mmread(SHARED / name, spmatrix=False).toarray(),
        precision(domain, order, **THETA).toarray(),
    )
    if order[0] == 1 and time == "interval":
        # They add half of the paper's boundary term.
        theirs[:37, :37], theirs[-37:, -37:] = ours[:37, :37], ours[-37:, -37:]
    assert_allclose(ours, theirs, atol=1e-12 * np.abs(theirs).max())


@pytest.mark.parametrize("name", DOMAINS)
@pytest.mark.parametrize("order", [*MODELS.values(), (1, 2, 2), (1, 4, 0), (1, 0, 3)])
@pytest.mark.parametrize("method", ["modal", "cholesky"])
def test_draws_have_the_exact_covariance(name, order, method):
    domain = DOMAINS[name]
    if order[0] == 2 and "uneven" in name:
        with pytest.raises(ValueError, match=r"evenly spaced.*row 0: 0.3"):
            with_options(Field.space_time(domain, order), {})
        return
    field = Field.space_time(domain, order)
    theta = field.joined(THETA.values())
    root = np.array([draw(field, method, theta, z) for z in np.eye(field.size)])
    expected = covariance(domain, order, **THETA)
    assert_allclose(root.T @ root, expected, atol=1e-8 * expected.max())


@pytest.mark.parametrize("order", MODELS.values())
@pytest.mark.parametrize("mesh", [Mesh.line(np.linspace(0, 8, 161)), Mesh.sphere(900, radius=0.7)])
def test_variance_is_sigma_squared_at_every_knot(order, mesh):
    field = Field.space_time(Domain(mesh, np.arange(6) * 0.02), order)
    assert_allclose(
        variances(field, 1.3, 2.0, 30.0) @ mesh.eigenbasis.vectors[80] ** 2, 1.3**2, rtol=0.03
    )


def variances(field, *parameters):
    modes = Eigenmodes(field, scales_at(field, np.array(parameters, float)))
    return modes.process.covariance(modes.rates, modes.steps).diagonal().T * modes.factors


@pytest.mark.parametrize("order", MODELS.values())
def test_modes_keep_their_variance_at_very_long_ranges(order):
    field = Field.space_time(Domain(square(), range(50)), order)
    long, longer = (variances(field, 1, 1, r)[0] for r in (1e6, 1e9))
    assert_allclose(long, longer, rtol=1e-3)


@pytest.mark.parametrize("order", MODELS.values())
def test_units_do_not_matter(order):
    scaled = Domain(Mesh(square().vertices * 1e5, square().triangles), np.arange(5) * 0.7 * 86400)
    ours = precision(scaled, order, sigma=1.3, range_space=0.8e5, range_time=3 * 86400).toarray()
    assert_allclose(ours, precision(DOMAINS["interval"], order, **THETA).toarray(), atol=1e-9)


@pytest.mark.parametrize(
    ("order", "change", "message"),
    [
        ((1, 2, 1), {"sigma": 0}, "`sigma` must be a positive"),
        ((1, 2, 1), {"range_space": -1}, "`range_space` must be a positive"),
        ((1, 2, 1), {"range_time": np.nan}, "`range_time` must be a positive"),
        ((1, 2, 0), {}, "nu_s = 0 "),
        ((0.5, 2, 2), {}, "alpha_t above 1/2"),
        ((3, 2, 0), {}, "no sparse precision"),
        ((1, 2), {}, "three numbers"),
        ((1, 1, 1), {}, "whole powers"),
    ],
)
def test_bad_parameters(order, change, message):
    with pytest.raises(ValueError, match=message):
        precision(DOMAINS["interval"], order, **THETA | change)


def test_auto_picks_by_cost_and_refuses_what_cannot_fit():
    large = Mesh.sphere(30_000)
    assert choose_method(Field.space_time(DOMAINS["interval"], (1, 2, 1)), "auto") == "modal"
    assert choose_method(Field.spatial(large, 2), "auto") == "cholesky"
    middling = Field.spatial(Mesh.sphere(2000), 2)
    assert choose_method(middling, "auto") == "cholesky"
    assert choose_method(middling, "auto", USES_IN_MCMC) == "modal"
    for method in ("auto", "modal", "cholesky"):
        with pytest.raises(MemoryError, match=r"30,000 vertices × 1,000,000 knots.*GiB"):
            choose_method(Field.space_time(Domain(large, range(10**6)), (1, 2, 1)), method)
