"""Each observation's predictive density, with its linear predictors integrated out."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from pymc_demf.aliases import Values
from pymc_demf.gmrf.laplace.corrected import CorrectedPosterior
from pymc_demf.gmrf.laplace.separation import SeparatedMarginal
from pymc_demf.inference.marginal.plan import Plan

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
NORMAL_RULE = list(zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True))
"""The nodes and weights of Gauss-Hermite quadrature over a standard normal distribution."""
_PROBE, _FOCUSED = 0.02, 49
# Changes in a log-likelihood are clipped at this value, which keeps their differences exact.
_IMPOSSIBLE = -1e4


class PredictorMarginals(NamedTuple):
    """The marginal posterior of each linear predictor.

    It is a Gaussian with the mean `centre` and the standard deviation `sd`, plus the non-Gaussian
    contribution of any coefficients with complete separation.
    """

    centre: np.ndarray
    sd: np.ndarray
    separated: Sequence[SeparatedMarginal] = ()

    @property
    def mean(self) -> np.ndarray:
        """The linear predictors' means, including any coefficients with complete separation."""
        mean = self.centre.copy()
        for direction in self.separated:
            mean[direction.rows] += direction.eta_changes @ softmax(direction.log_mass)
        return mean

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Return one draw of all the linear predictors, each from its marginal posterior.

        Each is an independent Gaussian draw, plus the contribution of any fixed effects with
        complete separation. Those are drawn from their tabulated posterior, once for all
        predictors.
        """
        eta = rng.normal(self.centre, self.sd)
        for direction in self.separated:
            eta[direction.rows] += direction.eta_changes[
                :, rng.choice(len(direction.t), p=softmax(direction.log_mass))
            ]
        return eta


class Pointwise:
    """The predictive densities of all a model's observations, at given hyperparameter `values`.

    They are computed by quadrature from the latent field's `posterior` there. The observations of
    all the observed variables are concatenated into one vector.
    """

    def __init__(self, plan: Plan, values: Values, posterior: CorrectedPosterior) -> None:
        self._likelihood = plan.model.likelihood
        self._densities = self._likelihood.pointwise(values)
        with plan.limit_blas():
            self._eta, self._sd = posterior.mode.eta, np.sqrt(posterior.variances)
            self._shift, self._separated = posterior.shift.rows[:, 0], posterior.separated_marginals
        own_skew = (
            posterior.skew
            * posterior.variances
            / np.maximum(posterior.mode.posterior.variances, 1e-300)
        )
        self._tilt = (self._shift - posterior.variances * own_skew) / np.maximum(self._sd, 1e-300)
        arrays = self._densities(self._eta)
        self._shapes = [array.shape for array in arrays]
        self._centre = np.concatenate(arrays, axis=None)

    @property
    def marginals(self) -> PredictorMarginals:
        """The marginal posterior of each linear predictor, given all the observations."""
        return PredictorMarginals(self._eta + self._shift, self._sd, self._separated)

    def _by_predictor(self) -> Iterator[Callable[[float | np.ndarray], np.ndarray]]:
        """Yield a function for each of the model's linear predictors, such as a hurdle's two.

        It maps a shift of that predictor, in posterior sds, to the change in every observation's
        log-density.
        """
        starts, number = self._likelihood.predictor_starts, np.arange(len(self._eta))
        for start, stop in zip(starts, starts[1:], strict=False):
            yield partial(self._change, (start <= number) & (number < stop))

    def in_sample(self, rows: np.ndarray) -> np.ndarray:
        """Return three posterior summaries of each observation's density, given all the data.

        The three are stacked: the log of its mean, and the mean and the variance of its log. `rows`
        (predictor, observation) indexes each observation's linear predictors, with −1 for none.
        """
        summaries = np.array([self._centre, self._centre, np.zeros_like(self._centre)])
        centre = self._shift / np.maximum(self._sd, 1e-300)
        for change in self._by_predictor():
            log_mean, (mean, square) = np.array(-np.inf), np.zeros((2, len(self._centre)))
            for z, weight in NORMAL_RULE:
                own = change(centre + z)
                log_mean = np.logaddexp(log_mean, own + np.log(weight))
                mean, square = mean + weight * own, square + weight * own**2
            summaries += log_mean, mean, np.maximum(square - mean**2, 0)
        for direction in self._separated:
            mass, changes = (
                softmax(direction.log_mass),
                np.maximum(direction.logp_changes, _IMPOSSIBLE),
            )
            mean = changes @ mass
            added = logsumexp(changes, 1, mass), mean, np.square(changes - mean[:, None]) @ mass
            summaries += self._by_observation(direction, np.array(added), rows).sum(axis=1)
        return summaries

    def _by_observation(
        self, direction: SeparatedMarginal, values: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """Rearrange `values` from (quantity, linear predictor) to (quantity, slot, observation).

        The columns of `values` belong to the linear predictors with the indices `direction.rows`,
        and all others count as zero. `rows` (slot, observation) indexes each observation's linear
        predictors, with one slot for each that a likelihood takes and −1 for none.
        """
        by_row = np.zeros((len(values), len(self._eta) + 1))
        by_row[:, direction.rows] = values
        return by_row[:, rows]

    def _change(self, moved: np.ndarray, z: float | np.ndarray) -> np.ndarray:
        """Return each observation's change in log-density when linear predictors leave their mode.

        The predictors in the mask `moved` are shifted by `z` posterior sds.
        """
        eta = self._eta + z * moved * self._sd
        return np.concatenate(self._densities(eta), axis=None) - self._centre

    def split(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """Split the last axis of `vector`, over all observations, by observed variable.

        Return a view for each variable's name, in that variable's shape.
        """
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes])
        parts = zip(
            self._likelihood.observed_names, np.split(vector, ends, -1), self._shapes, strict=False
        )
        return {name: part.reshape(vector.shape[:-1] + shape) for name, part, shape in parts}

    def predictor_rows(self) -> np.ndarray:
        """Return each observation's indices into the vector of all linear predictors, −1 for none.

        The result has a column for each observation, and a row for each predictor that the
        likelihood takes, such as a hurdle's two.
        """
        starts, number = self._likelihood.predictor_starts, np.arange(len(self._eta))
        rows = np.full((len(starts) - 1, len(self._centre)), -1)
        # Shifting all the elements whose index has a given bit reveals that bit for every
        # observation at once.
        for own_rows, start, stop in zip(rows, starts, starts[1:], strict=False):
            for bit in range(int(stop).bit_length()):
                moved = (start <= number) & (number < stop) & ((number + 1) >> bit & 1 == 1)
                own_rows += (self._change(moved, 1.0) != 0) << bit
        return rows

    def left_out(self, rows: np.ndarray) -> np.ndarray:
        """Return each observation's leave-one-out log-density, and its linear predictors' moments.

        `rows` (predictor, observation) indexes each observation's linear predictors, with −1 for
        none. The result has a column for each observation. Its rows are the log-density, each
        predictor's mean, and each predictor's variance, all given the other observations.
        """
        # Let z be a linear predictor's distance from the mode, in posterior sds. Its observation
        # contributes g z − w z²/2 to the Gaussian log-density, and the others' skewness adds t z.
        # Without the observation, z has mean (t − g) / (1 − w) and variance 1 / (1 − w). The
        # predictive density is a quadrature over the full posterior, divided by a Gaussian
        # marginal.
        logp, moments = self._centre.copy(), np.zeros((2, *rows.shape))
        for k, (row, change) in enumerate(zip(rows, self._by_predictor(), strict=True)):
            up, down = change(_PROBE), change(-_PROBE)
            g, w = (up - down) / (2 * _PROBE), -(up + down) / _PROBE**2
            g -= np.where(row >= 0, self._tilt[row], 0)
            rest = np.maximum(1 - w, 1e-12)
            logp += _log_sum(
                change(z) - g * z + w * z**2 / 2 + np.log(weight) for z, weight in NORMAL_RULE
            )
            logp += np.log(rest) / 2 - g**2 / (2 * rest)
            moments[:, k] = self._eta[row] - self._sd[row] * g / rest, self._sd[row] ** 2 / rest
        for direction in self._separated:
            changes = np.maximum(direction.logp_changes, _IMPOSSIBLE)
            cavity = direction.log_mass - changes
            mass, ratio = (
                softmax(cavity, axis=1),
                logsumexp(direction.log_mass) - logsumexp(cavity, axis=1),
            )
            mean = (mass * direction.eta_changes).sum(axis=1)
            variance = (mass * np.square(direction.eta_changes - mean[:, None])).sum(axis=1)
            added = self._by_observation(direction, np.array([ratio, mean, variance]), rows)
            logp, moments = logp + added[0].sum(axis=0), moments + added[1:]
        return np.vstack([logp, *moments])

    def predictive_logp(
        self, rows: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """Return each observation's log predictive density, for Gaussian linear predictors.

        Their means and variances are `mean` and `variance`. `rows` (predictor, observation) holds
        each observation's indices into them, with −1 for none.
        """
        logp, sd = self._centre.copy(), np.maximum(self._sd, 1e-300)
        for row, change in zip(rows, self._by_predictor(), strict=True):
            rule = focused_nodes(mean, np.sqrt(variance), self._eta, sd)
            total = _log_sum(change((x - self._eta) / sd) + weight[row] for x, weight in rule)
            logp += np.where(row >= 0, total, 0)
        return logp

    @property
    def at_mode(self) -> np.ndarray:
        """Each observation's log-density at the latent field's conditional mode."""
        return self._centre


def focused_nodes(
    mean: np.ndarray, sd: np.ndarray, focus: np.ndarray, width: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the nodes and log weights of a quadrature over N(`mean`, `sd`²), elementwise.

    The nodes are dense within about `width` of `focus`, since a likelihood can be far narrower than
    a prediction and would slip between evenly spaced nodes.
    """
    sd = np.maximum(sd, 1e-150)
    width = 2 * np.minimum(width, sd)
    focus = np.clip(focus, mean - 30 * sd, mean + 30 * sd)
    ends = (
        np.minimum(mean - 6 * sd, focus - 3 * width),
        np.maximum(mean + 6 * sd, focus + 3 * width),
    )
    first, last = (np.arcsinh((end - focus) / width) for end in ends)

    def unnormalised() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each vector of nodes with its log weights, before these are normalised."""
        for share in np.linspace(0, 1, _FOCUSED):
            step = np.sinh(first + share * (last - first))
            node = focus + width * step
            yield node, (np.log1p(step**2) - np.square((node - mean) / sd)) / 2

    log_total = np.log(sum(np.exp(log_weight) for _, log_weight in unnormalised()))
    return ((node, log_weight - log_total) for node, log_weight in unnormalised())


def _log_sum(logs: Iterable[np.ndarray]) -> np.ndarray:
    """Return the elementwise log of the sum of the arrays' exponentials, counting NaN as −∞.

    The arrays are consumed one at a time, to save memory.
    """
    return reduce(np.logaddexp, (np.fmax(x, -np.inf) for x in logs))
