"""The heavy-tailed proposal for a posterior: a Student-t in nearly standard normal coordinates."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from pymc_demf.inference.surrogate.transform import NormalisingTransform

POOL_SIZE = 2048
"""The number of points by which a surrogate's posterior is summarised."""


class ProposalPool(NamedTuple):
    """A sample `x` from the proposal, with its log-densities `logq`."""

    x: np.ndarray
    logq: np.ndarray

    @classmethod
    def of(cls, transform: NormalisingTransform, t: np.ndarray) -> "ProposalPool":
        """Return the Student-t points `t`, mapped back to the hyperparameters by `transform`."""
        x = transform.backward(t)
        return cls(x, proposal_logp(transform, x))


def student_points(count: int, k: int, rng: np.random.Generator, sobol: bool = True) -> np.ndarray:
    """Return `count` points of a spherical Student-t distribution in `k` dimensions, as rows.

    They are scrambled Sobol points if `sobol` is true, and otherwise independent.
    """
    half_df = _half_df(k)
    if sobol:
        u = stats.qmc.Sobol(k + 1, rng=rng).random_base2(int(np.ceil(np.log2(count))))
        u = u[:count].clip(1e-12, 1 - 1e-12)
        normal, gamma = special.ndtri(u[:, :k]), special.gammaincinv(half_df, u[:, k])
    else:
        normal, gamma = rng.standard_normal((count, k)), rng.gamma(half_df, size=count)
    return normal * np.sqrt(half_df / gamma)[:, None]


def proposal_logp(transform: NormalisingTransform, x: np.ndarray) -> np.ndarray:
    """Return the log-density at the rows of `x` of the Student-t in `transform`'s coordinates."""
    (t, log_jacobian), k = transform.forward(x), x.shape[1]
    squares, half_df = np.einsum("ij,ij->i", t, t), _half_df(k)
    constant = special.gammaln([half_df + k / 2, half_df]) @ [1, -1] - k / 2 * np.log(
        2 * np.pi * half_df
    )
    return constant + log_jacobian - (half_df + k / 2) * np.log1p(squares / (2 * half_df))


def _half_df(k: int) -> int:
    """Return half the proposal's degrees of freedom, which grow with the dimension `k`."""
    return 2 + k // 4
