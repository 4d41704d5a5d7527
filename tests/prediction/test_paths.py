"""Calls with one seed share the latent path but not the noise, and no forecast is too wide."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from cases import Noise, Survey, between_knots, quiet_fit
from family import Case, field_of
from numpy.testing import assert_allclose

import pymc_demf as demf
from pymc_demf.gmrf.prior.reader import FieldReader

S = Survey()


@between_knots
def test_responses_and_times_have_their_own_noise():
    with pm.Model() as model:
        u = demf.DEMF("u", S.domain, sigma=1, range_space=1, range_time=5)
        mu = demf.project(u, pm.Data("xy", S.points), pm.Data("t", S.times))
        mu = pm.Deterministic("mu", mu + pm.Normal("own", shape=40))
        a, b = (pm.Normal(name, mu, 1, observed=S.y) for name in "ab")
        pm.Deterministic("sum", a + b)
    idata = quiet_fit(model, 100)

    def drawn(name, t=5):
        data = {"xy": S.points[:20], "t": t}
        return demf.predict(idata, name, data=data, model=model, redraw="own", random_seed=0).values

    noises = [
        (drawn(name, t) - drawn("mu", t)).ravel() for name, t in (("a", 5), ("b", 5), ("a", 6))
    ]
    assert_allclose(np.cov(noises), np.eye(3), atol=0.1)
    assert_allclose(drawn("sum"), drawn("a") + drawn("b"))


@pytest.mark.parametrize("spelling", ["pairs", "transposed", "indicators"])
def test_each_row_takes_its_own_groups_field(spelling):
    mesh, wanted = S.domain.mesh, np.array([2, 2, 0, 1, 0])
    with pm.Model() as model:
        u = demf.Matern("u", mesh, sigma=1, range_space=1, shape=(3, mesh.size))
        k, each = pm.Data("k", np.arange(40) % 3), demf.project(u, pm.Data("xy", S.points))
        mu = {
            "pairs": each[k, pt.arange(k.shape[0])],
            "transposed": each.T[pt.arange(k.shape[0]), k],
            "indicators": (each * pt.eq(k, np.arange(3)[:, None])).sum(axis=0),
        }[spelling]
        pm.Normal("y", pm.Deterministic("mu", mu), observed=S.y)
    idata, new = quiet_fit(model, 3), S.points[:5] / 2
    expected = (idata.posterior["u"].values[:, :, wanted] * mesh.projector(new).toarray()).sum(-1)
    assert_allclose(demf.predict(idata, "mu", data={"xy": new, "k": wanted}, model=model), expected)


@pytest.mark.parametrize("step", [0.1, 1, 6])
@pytest.mark.parametrize("order", [(1, 2, 1), (2, 2, 0)])
def test_quadratic_forecasts_start_at_the_end_and_tend_to_the_stationary_field(order, step):
    case = Case(order, "quadratic", step * np.arange(7.0))
    (field, theta), point = field_of(case), case.rows()[0][:1]
    leads = np.array([0, 1e-5, 0.25, 0.5, 1, 1.5, 2.5, 20.5])
    reader, n = FieldReader(field, point, step * np.append(6 + leads, -leads)), field.size
    [(_, matrix)] = reader.chunks()
    units = np.eye(n + 50 * case.mesh.size)
    maps = np.array([matrix @ reader.extend(e[:n], theta, Noise(e[n:])) for e in units]).T
    variances = np.diag(
        maps[:, :n] @ case.covariance() @ maps[:, :n].T + maps[:, n:] @ maps[:, n:].T
    )
    future, past = variances.reshape(2, -1)
    assert_allclose(maps[1], maps[0], atol=1e-3)
    assert_allclose(past, future, rtol=0.01)
    exact = Case(order, "exact", case.times)
    a = exact.domain.projector(point, 0).toarray()
    assert (future < 1.001 * (a @ exact.covariance() @ a.T).item()).all()
    longer = Case(order, "quadratic", step * np.arange(41.0))
    a = longer.domain.projector(point, 20.5 * step).toarray()
    assert_allclose(future[-1], (a @ longer.covariance() @ a.T).item(), rtol=0.01)


def test_replicates_of_the_rows_are_predicted_at_new_rows():
    with pm.Model() as model:
        u = demf.Matern("u", S.domain.mesh, sigma=1, range_space=1)
        mu = pm.Deterministic("mu", demf.project(u, pm.Data("xy", S.points[:10])))
        pm.Normal("y", mu, 1e-3, observed=np.tile(S.y[:10], (4, 1)))
    idata, data = quiet_fit(model, 3), {"xy": S.points[-3:]}
    y, mu = (demf.predict(idata, name, data=data, model=model).values for name in ("y", "mu"))
    assert_allclose(y, np.stack([mu] * 4, axis=2), atol=0.01)
