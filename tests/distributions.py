"""A field in each of PyMC's distributions, in each of six forms, and what `fit` makes of it.

Run this file to write the manual's table again. That also fits and samples every model.
"""

import inspect
import re
from functools import cache
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from cases import matern_covariance, square
from coupled import dense_laplace
from numpy.testing import assert_allclose

import pymc_demf as demf
from pymc_demf.ops.interpreter.interpreted import Interpreted, simplified

PAGE = Path(__file__).parents[1] / "docs" / "distributions.md"
N, MESH, SIGMA, K = 12, square(3), 0.3, 1.3
POINTS = np.random.default_rng(0).random((N, 2))
ROOT = MESH.projector(POINTS) @ np.linalg.cholesky(matern_covariance(MESH, SIGMA, 0.8))
TRUTH = ROOT @ np.random.default_rng(1).normal(size=MESH.size)
RING = np.roll(np.eye(N, dtype=int), 1, 0) + np.roll(np.eye(N, dtype=int), -1, 0)
START = {"init_dist": pm.Normal.dist(0, 3)}
exp, sigmoid, eye = pt.exp, pt.sigmoid, np.eye


def rows(f):
    return f.reshape((N // 3, 3))


def shares(f):
    return pt.special.softmax(rows(f), axis=1)


def cuts(k):
    return pt.stack([-k / 2, k / 2])


# The arguments of each distribution, given the field f at N places and a positive parameter k.
UNIVARIATE = {
    "AsymmetricLaplace": lambda f, k: {"kappa": k, "mu": f, "b": 1},
    "Bernoulli": lambda f, k: {"logit_p": f + k - 1},
    "Beta": lambda f, k: {"mu": sigmoid(f), "nu": 5 * k},
    "BetaBinomial": lambda f, k: {"n": 9, "alpha": 2 * exp(f), "beta": 2 * k},
    "Binomial": lambda f, k: {"n": 9, "logit_p": f + k - 1},
    "Categorical": lambda f, k: {"logit_p": pt.stack([f, 0 * f, 0 * f + k - 1], -1)},
    "Cauchy": lambda f, k: {"alpha": f, "beta": k},
    "ChiSquared": lambda f, k: {"nu": 3 * k * exp(f)},
    "DiracDelta": lambda f, k: {"c": f + k},
    "DiscreteUniform": lambda f, k: {"lower": 0, "upper": 9 * k * exp(f)},
    "DiscreteWeibull": lambda f, k: {"q": sigmoid(f + 2), "beta": k},
    "ExGaussian": lambda f, k: {"mu": f, "sigma": 1, "nu": k},
    "Exponential": lambda f, k: {"lam": k * exp(f)},
    "Gamma": lambda f, k: {"alpha": 2 * k, "beta": 2 * k / exp(f)},
    "Geometric": lambda f, k: {"p": sigmoid(f - k)},
    "Gumbel": lambda f, k: {"mu": f, "beta": k},
    "HalfCauchy": lambda f, k: {"beta": k * exp(f)},
    "HalfNormal": lambda f, k: {"sigma": k * exp(f)},
    "HalfStudentT": lambda f, k: {"nu": 4 * k, "sigma": exp(f)},
    "HurdleGamma": lambda f, k: {"psi": k / (1 + k), "alpha": 2 * k, "beta": 2 / exp(f)},
    "HurdleLogNormal": lambda f, k: {"psi": k / (1 + k), "mu": f, "sigma": k},
    "HurdleNegativeBinomial": lambda f, k: {"psi": k / (1 + k), "mu": 3 * exp(f), "alpha": 2 * k},
    "HurdlePoisson": lambda f, k: {"psi": k / (1 + k), "mu": 3 * exp(f)},
    "HyperGeometric": lambda f, k: {"N": 60, "k": 15 * k * exp(f), "n": 9},
    "InverseGamma": lambda f, k: {"alpha": 3 * k, "beta": exp(f)},
    "Kumaraswamy": lambda f, k: {"a": 2 * exp(f), "b": 2 * k},
    "Laplace": lambda f, k: {"mu": f, "b": k},
    "LogNormal": lambda f, k: {"mu": f, "sigma": k},
    "Logistic": lambda f, k: {"mu": f, "s": k},
    "LogitNormal": lambda f, k: {"mu": f, "sigma": k},
    "Moyal": lambda f, k: {"mu": f, "sigma": k},
    "NegativeBinomial": lambda f, k: {"mu": 3 * exp(f), "alpha": 2 * k},
    "Normal": lambda f, k: {"mu": f, "sigma": k},
    "NormalMixture": lambda f, k: {"w": [0.4, 0.6], "mu": pt.stack([f, f + 1], -1), "sigma": k},
    "OrderedLogistic": lambda f, k: {"eta": f, "cutpoints": cuts(k)},
    "OrderedProbit": lambda f, k: {"eta": f, "cutpoints": cuts(k)},
    "Pareto": lambda f, k: {"alpha": 2 * k * exp(f), "m": 1},
    "Poisson": lambda f, k: {"mu": 3 * k * exp(f)},
    "Rice": lambda f, k: {"nu": 2 * exp(f), "sigma": k},
    "SkewNormal": lambda f, k: {"mu": f, "sigma": 1, "alpha": k},
    "SkewStudentT": lambda f, k: {"a": 3 * k, "b": 3, "mu": f, "sigma": 1},
    "StudentT": lambda f, k: {"nu": 4 * k, "mu": f, "sigma": 1},
    "Triangular": lambda f, k: {"lower": -9, "upper": 9 * k, "c": f},
    "TruncatedNormal": lambda f, k: {"mu": f, "sigma": k, "lower": -1},
    "Uniform": lambda f, k: {"lower": f - 3 * k, "upper": f + 3 * k},
    "VonMises": lambda f, k: {"mu": f, "kappa": 2 * k},
    "Wald": lambda f, k: {"mu": exp(f), "lam": 3 * k},
    "Weibull": lambda f, k: {"alpha": 2 * k, "beta": exp(f)},
    "ZeroInflatedBinomial": lambda f, k: {"psi": k / (1 + k), "n": 9, "p": sigmoid(f)},
    "ZeroInflatedNegativeBinomial": lambda f, k: {"psi": 0.7, "mu": 3 * exp(f), "alpha": 2 * k},
    "ZeroInflatedPoisson": lambda f, k: {"psi": k / (1 + k), "mu": 3 * exp(f)},
}
MULTIVARIATE = {
    "AR": lambda f, k: {"rho": sigmoid(f)[:, None], "sigma": k, "steps": 3, "ar_order": 1} | START,
    "CAR": lambda f, k: {"mu": f, "W": RING, "alpha": 0.5, "tau": k},
    "Dirichlet": lambda f, k: {"a": 9 * k * shares(f)},
    "DirichletMultinomial": lambda f, k: {"n": 9, "a": 9 * k * shares(f)},
    "EulerMaruyama": lambda f, k: {
        "dt": 1,
        "sde_fn": lambda x, drift, sd: (drift - x / 2, sd),
        "sde_pars": (f, k),
        "steps": 3,
        **START,
    },
    "GARCH11": lambda f, k: {
        "omega": k * exp(f[0]),
        "alpha_1": 0.2,
        "beta_1": 0.3,
        "initial_vol": 1.0,
        "steps": 3,
    },
    "GaussianRandomWalk": lambda f, k: {"mu": f, "sigma": k, "steps": 3} | START,
    "ICAR": lambda f, k: {"W": RING, "sigma": k * exp(f[0])},
    "KroneckerNormal": lambda f, k: {"mu": f, "covs": [eye(3) + 0.5, k * eye(4)], "sigma": 0.5},
    "LKJCorr": lambda f, k: {"n": 3, "eta": 2 * k * exp(f[0])},
    "MatrixNormal": lambda f, k: {"mu": rows(f), "rowcov": eye(4) + 0.5, "colcov": k * eye(3)},
    "Multinomial": lambda f, k: {"n": 9, "p": shares(k * f)},
    "MvGaussianRandomWalk": lambda f, k: {
        "mu": rows(f),
        "cov": k * eye(3),
        "steps": 2,
        "init_dist": pm.MvNormal.dist(0, eye(3)),
    },
    "MvNormal": lambda f, k: {"mu": rows(f), "cov": eye(3) + k},
    "MvStudentT": lambda f, k: {"nu": 4 * k, "mu": rows(f), "scale": eye(3) + 0.5},
    "MvStudentTRandomWalk": lambda f, k: {
        "nu": 4 * k,
        "mu": rows(f),
        "scale": eye(3),
        "steps": 2,
        "init_dist": pm.MvNormal.dist(0, eye(3)),
    },
    "OrderedMultinomial": lambda f, k: {"eta": f, "cutpoints": cuts(k), "n": 9},
    "RandomWalk": lambda f, k: {"innovation_dist": pm.Logistic.dist(f, k), "steps": 3} | START,
    "StickBreakingWeights": lambda f, k: {"alpha": 2 * k * exp(f), "K": 2},
    "Wishart": lambda f, k: {"nu": 5, "V": k * exp(f[0]) * eye(2)},
    "ZeroSumNormal": lambda f, k: {"sigma": k * exp(f)[:, None], "shape": (N, 3)},
}
RECIPES = UNIVARIATE | MULTIVARIATE
OTHERS = {
    "base classes and other spellings": "Continuous Discrete Distribution SymbolicRandomVariable "
    "DensityDist Lognormal",
    "the forms in the table": "Censored Mixture Truncated",
    "no parameter that could hold a field": "Flat HalfFlat Interpolated",
    "a prior that cannot be observed": "LKJCholeskyCov",
    "in need of another package": "PolyaGamma",
    "no density of its own": "CustomDist Simulator",
}
FORMS = "plain", "truncated", "censored", "hurdle", "zero-inflated", "mixture"
CASES = [(name, x) for name in RECIPES for x in (FORMS if name in UNIVARIATE else FORMS[::5])]
# The word in the table for each reason that a refusal may give.
REASONS = {"kink": "has a kink", "support": "support that moves", "steps": "rounds"}


def known_to_pymc():
    classes = (x for x in vars(pm).items() if inspect.isclass(x[1]))
    return {name for name, x in classes if x.__module__.startswith("pymc.distributions")}


def dist(name, f, k):
    return getattr(pm, name).dist(**RECIPES[name](f, k))


@cache
def data(name):
    """Data from the distribution itself, or where PyMC cannot draw, of the right shape."""
    if name == "ICAR":
        return TRUTH - TRUTH.mean()
    if name == "HyperGeometric":
        return np.arange(N) % 5
    return pm.draw(
        dist(name, pt.as_tensor(TRUTH), pt.as_tensor(K)), random_seed=2, mode="FAST_COMPILE"
    )


def observe(name, form, f, k):
    y, own, w = data(name), dist(name, f, k), pt.stack([1 / (1 + 2 * k), 2 * k / (1 + 2 * k)])
    is_count, ordered = y.dtype.kind == "i", np.sort(y, axis=None)
    if form == "plain":
        return getattr(pm, name)("y", **RECIPES[name](f, k), observed=y)
    if form == "truncated":
        return pm.Truncated("y", own, ordered[1], None, observed=np.maximum(y, ordered[2]))
    if form == "censored":
        low, high = ordered[1], max(ordered[-3], ordered[1] + is_count)
        return pm.Censored("y", own, low, high, observed=y.clip(low, high))
    if form == "mixture":
        return pm.Mixture("y", w, [dist(name, 0 * TRUTH + pt.zeros(N), k), own], observed=y)
    present = np.arange(N) % 4 > 0
    if is_count or form == "zero-inflated":
        positive = pm.Truncated.dist(own, 1) if form == "hurdle" else own
        return pm.Mixture("y", w, [pm.DiracDelta.dist(0), positive], observed=y * present)
    pm.Bernoulli("present", logit_p=f + k, observed=present)
    return getattr(pm, name)("y", **RECIPES[name](f[present], k), observed=y[present])


def model_of(name, form):
    with pm.Model() as model:
        k = pm.LogNormal("k", np.log(K), 0.1)
        u = demf.Matern("u", MESH, sigma=SIGMA, range_space=0.8)
        observe(name, form, demf.project(u, POINTS), k)
    return model


def pymcs_density(name, form):
    """The log-likelihood and its gradient in the field, or None if PyMC has no such model."""
    try:
        with pm.Model() as model:
            observe(name, form, pm.Flat("f", shape=N), pm.Flat("k"))
        total = model.observedlogp
    except (NotImplementedError, TypeError, ValueError, RuntimeError, StopIteration):
        return None
    [total] = simplified([total])
    if not np.isfinite(Interpreted(model.value_vars, [total].copy)(TRUTH, K)[0]):
        return None
    value, steps = Interpreted(model.value_vars, [total].copy), 1e-3 * eye(N)
    exact = Interpreted(model.value_vars, lambda: [pt.grad(total, model.value_vars[0])])

    def by_differences(f):
        ends = np.array([[value(f + j * h, K)[0] for j in (-2, -1, 1, 2)] for h in steps])
        return ends @ [1, -8, 8, -1] / 12e-3

    def density(f):
        [gradient] = exact(f, K)
        return value(f, K)[0], by_differences(f) if np.isnan(gradient).any() else gradient

    return density


def outcome(name, form):
    """The table's entry, after checking the marginal likelihood and its gradient."""
    if (density := pymcs_density(name, form)) is None:
        return "–"
    try:
        marginal = demf.marginalize(model_of(name, form))
    except ValueError as error:
        [word] = (word for word, phrase in REASONS.items() if phrase in str(error))
        return word
    [log_k], [logp] = marginal.value_vars, marginal.replace_rvs_by_values(marginal.potentials)
    function = Interpreted([log_k], [logp, pt.grad(logp, log_k)].copy)
    (value, gradient), (above, _), (below, _) = (function(np.log(K) + h) for h in (0, 1e-3, -1e-3))
    assert_allclose(value, dense_laplace(density, np.zeros(N), ROOT)[0], atol=1e-5)
    assert_allclose(gradient, (above - below) / 2e-3, atol=1e-4, rtol=1e-4)
    return "✓"


def run_both_ways(name, form, expected):
    """`fit` gives finite draws or the table's refusal, and `sample` runs in any case."""
    model, quiet = model_of(name, form), {"random_seed": 0, "progressbar": False}
    if expected == "✓":
        assert np.isfinite(demf.fit(model, 20, **quiet).posterior["u"]).all()
    if name == "DiracDelta":  # The density is zero at any start.
        return
    short = {"chains": 1, "tune": 2, "compute_convergence_checks": False}
    idata = demf.sample(model, 3, **short, **quiet)
    assert np.isfinite(idata.posterior["u"]).all()


def table_in_manual():
    lines = re.findall(r"^\| `(\w+)` \|(.*)\|$", PAGE.read_text("utf-8"), re.MULTILINE)
    cells = ((name, map(str.strip, row.split("|"))) for name, row in lines)
    return {(name, form): x for name, row in cells for form, x in zip(FORMS, row, strict=True)}


def write_table(found):
    lines = [f"| distribution | {' | '.join(FORMS)} |", "|---" * 7 + "|"]
    for name in sorted(RECIPES):
        lines.append(f"| `{name}` | {' | '.join(found.get((name, x), '–') for x in FORMS)} |")
    before = PAGE.read_text("utf-8").partition("| distribution |")[0]
    PAGE.write_text(before + "\n".join(lines) + "\n", "utf-8")


if __name__ == "__main__":
    found = {case: outcome(*case) for case in CASES}
    for case, expected in found.items():
        if expected != "–":
            run_both_ways(*case, expected)
    write_table(found)
