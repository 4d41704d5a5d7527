"""Likelihoods of several linear predictors, and a dense Laplace approximation of any of them."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
from cases import covariance, matern_covariance, square
from scipy import linalg, optimize, sparse, special

import pymc_demf as demf
from pymc_demf.ops.interpreter.interpreted import Interpreted, simplified

N, RNG = 36, np.random.default_rng(0)
DOMAIN = demf.Domain(square(3), np.arange(4.0))
POINTS, TIMES, X = RNG.random((N, 2)), np.arange(N) // 9, RNG.normal(size=N)
Y, COUNTS = RNG.normal(size=N), RNG.poisson(3, N) * (RNG.random(N) < 0.7)
CAUGHT, CATCH, CLASSES = COUNTS > 0, RNG.gamma(2, 1, N), np.arange(N) % 3
PEOPLE = RNG.uniform(0.5, 2, N)
# Three areas of 12 cells that span two times each, and one more that overlaps all three.
AREAS = np.vstack([np.arange(N) // 12 == np.arange(3)[:, None], np.arange(N) % 3 == 0]) * PEOPLE
TOTALS = np.array([25, 9, 31, 22])


def poisson_link(a, b, k):
    groups = pt.exp(a)
    chance = -pt.expm1(-groups)
    pm.Bernoulli("present", logit_p=groups + pt.log(chance), observed=CAUGHT)
    pm.Gamma("catch", k, (k * chance / (groups * pt.exp(b)))[CAUGHT], observed=CATCH[CAUGHT])


def correlated(a, b, k):
    rho = k / (1 + k)
    pm.MvNormal("y", pt.stack([a, b], 1), np.eye(2) + rho * (1 - np.eye(2)), observed=np.c_[Y, X])


def areas_and_points(a, b, k):
    rate = pt.exp(a)
    pm.NegativeBinomial("y", mu=AREAS @ rate, alpha=5 * k, observed=TOTALS)
    pm.Poisson("n", rate[::4], observed=COUNTS[::4])


def areas_by_increments(a, b, k):
    mean = pt.zeros(3)[np.arange(N) // 12].inc(PEOPLE * pt.exp(k * pt.tanh(a)))
    pm.Poisson("y", mean, observed=TOTALS[:3])


def areas_and_their_total(a, b, k):
    means = AREAS[:3] @ pt.exp(a)
    pm.Poisson("y", means, observed=TOTALS[:3])
    pm.Gamma("total", 9 * k, 9 * k / means.sum(), observed=70.0)


def ratio_of_sums(a, b, k):
    weights = AREAS[:3] * pt.exp(a)
    share = (weights * pt.sigmoid(b * k)).sum(axis=1) / weights.sum(axis=1)
    pm.Binomial("y", 40, share, observed=TOTALS[:3])


def sparse_areas(a, b, k):
    matrix = pytensor.sparse.as_sparse_variable(sparse.csr_matrix(AREAS))
    pm.Poisson(
        "y", k * pytensor.sparse.structured_dot(matrix, pt.exp(a)[:, None])[:, 0], observed=TOTALS
    )


# Each observes two linear predictors of length N, and one positive hyperparameter.
LIKELIHOODS = {
    "Poisson link": poisson_link,
    "log sigma": lambda a, b, k: pm.Normal("y", a, k * pt.exp(b), observed=Y),
    "shared sigma": lambda a, b, k: pm.Normal("y", a, k * pt.exp(b[:3])[CLASSES], observed=Y),
    "zero-inflated": lambda a, b, k: pm.ZeroInflatedPoisson(
        "y", pt.sigmoid(b), k * pt.exp(a), observed=COUNTS
    ),
    "softmax": lambda a, b, k: pm.Categorical(
        "y", logit_p=pt.stack([a, b, pt.zeros(N) + k], 1), observed=CLASSES
    ),
    "ordered probit": lambda a, b, k: pm.OrderedProbit(
        "y", a, cutpoints=pt.stack([-k, k]), sigma=pt.exp(b), observed=CLASSES, compute_p=False
    ),
    "mixture": lambda a, b, k: pm.NormalMixture(
        "y", [0.4, 0.6], pt.stack([a - 1, b + 1], 1), sigma=k, observed=Y
    ),
    "neighbours": lambda a, b, k: pm.Poisson(
        "y", k * (pt.exp(a[1:]) + pt.exp(a[:-1])), observed=COUNTS[1:]
    ),
    "correlated": correlated,
    "large covariance": lambda a, b, k: pm.MvNormal(
        "y", a.reshape((3, 12)), np.eye(12) + k, observed=Y.reshape(3, 12)
    ),
    "areas": lambda a, b, k: pm.Poisson("y", k * (AREAS @ pt.exp(a)), observed=TOTALS),
    "areas and points": areas_and_points,
    "areas by increments": areas_by_increments,
    "areas and their total": areas_and_their_total,
    "sparse areas": sparse_areas,
    "ratio of sums": ratio_of_sums,
    "log-sum-exp": lambda a, b, k: pm.Normal(
        "y", pt.logsumexp(a.reshape((3, 12)), axis=1), k / 3, observed=np.log(TOTALS[:3])
    ),
    "multinomial": lambda a, b, k: pm.Multinomial(
        "y", COUNTS.sum(), pt.special.softmax(a + k * X / 4), observed=COUNTS
    ),
    "Potential": lambda a, b, k: pm.Potential(
        "y", (COUNTS * a).sum() - k * (pt.exp(a) * pt.sigmoid(b)).sum()
    ),
}


def predictors(sigma=0.6, loading=0.3, beta=(0.2, -0.1), order=(1, 2, 1)):
    """Two predictors in the model in context, of which the second shares the first field."""
    u = demf.DEMF("u", DOMAIN, order, sigma=sigma, range_space=0.8, range_time=3)
    v = demf.Matern("v", DOMAIN.mesh, sigma=0.4, range_space=0.6)
    first = demf.project(u, POINTS, TIMES)
    a = pm.Deterministic("a", 0.3 + beta[0] + beta[1] * X + first)
    return a, pm.Deterministic("b", beta[0] / 2 + loading * first + demf.project(v, POINTS))


def model_of(name, order=(1, 2, 1), free=True):
    """The hyperparameters are sigma, loading and k, unless they are fixed at `VALUES`."""
    with pm.Model() as model:
        sigma, loading, k = (
            pm.LogNormal(key, np.log(x), 0.3) if free else x for key, x in VALUES.items()
        )
        beta = pm.Normal("beta", 0, 0.7, shape=2)
        LIKELIHOODS[name](*predictors(sigma, loading, beta, order), k)
    return model


VALUES = {"sigma": 0.6, "loading": 0.3, "k": 1.3}


def prior_root():
    """The offset and R for which the two predictors are offset + R z, with white z."""
    u_covariance = covariance(DOMAIN, (1, 2, 1), sigma=0.6, range_space=0.8, range_time=3)
    v_covariance = matern_covariance(DOMAIN.mesh, 0.4, 0.6)
    u = DOMAIN.projector(POINTS, TIMES) @ np.linalg.cholesky(u_covariance)
    v = DOMAIN.mesh.projector(POINTS) @ np.linalg.cholesky(v_covariance)
    x = 0.7 * np.c_[np.ones(N), X]
    root = np.block([[u, 0 * v, x], [VALUES["loading"] * u, v, x * [0.5, 0]]])
    return np.repeat([0.3, 0], N), root


PRIOR = prior_root()


def own_density(name):
    """PyMC's log-likelihood with its gradient, and its pointwise terms, given both predictors."""
    with pm.Model() as model:
        eta = pm.Flat("eta", shape=2 * N)
        LIKELIHOODS[name](eta[:N], eta[N:], VALUES["k"])
    [eta], terms = model.value_vars, model.logp(model.observed_RVs + model.potentials, sum=False)
    [total] = simplified([sum(x.sum() for x in terms)])
    return Interpreted([eta], [total, pt.grad(total, eta)].copy), Interpreted([eta], terms.copy)


def dense_laplace(density, offset, root, h=1e-3):
    """The value, the mode and the covariance. The Hessian is a difference of gradients."""
    root = linalg.orth(root) @ np.diag(linalg.svdvals(root)[: np.linalg.matrix_rank(root)])

    def objective(z):
        value, gradient = density(offset + root @ z)
        return z @ z / 2 - value, z - root.T @ gradient

    z = optimize.minimize(objective, np.zeros(root.shape[1]), jac=True, tol=1e-7).x
    around = [[objective(z + k * d)[1] for k in (-2, -1, 1, 2)] for d in h * np.eye(len(z))]
    hessian = np.array([1, -8, 8, -1]) @ np.array(around) / (12 * h)
    value = -objective(z)[0] - np.linalg.slogdet(hessian)[1] / 2
    return value, offset + root @ z, root @ np.linalg.solve(hessian, root.T)


def importance_sample(name, count=6000):
    """Draws of the predictors, log weights that sum to the evidence, and log-densities."""
    (density, pointwise), (offset, root) = own_density(name), PRIOR
    root = linalg.orth(root) @ np.diag(linalg.svdvals(root)[: np.linalg.matrix_rank(root)])
    _, mode, cov = dense_laplace(density, offset, root)
    mean, cov = (back := np.linalg.pinv(root)) @ (mode - offset), 1.1 * back @ cov @ back.T
    rng = np.random.default_rng(0)
    for _ in range(2):
        noise, factor = rng.normal(size=(count, len(mean))), np.linalg.cholesky(cov)
        z = mean + noise @ factor.T
        logps = np.array([np.concatenate(pointwise(offset + root @ x), axis=None) for x in z])
        log_weights = logps.sum(axis=1)
        log_weights += (noise**2 - z**2).sum(axis=1) / 2 + np.log(np.diag(factor)).sum()
        mean = special.softmax(log_weights) @ z
    return offset + z @ root.T, log_weights - np.log(count), logps
