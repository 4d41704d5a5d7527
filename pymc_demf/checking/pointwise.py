"""Each observation's predictive density, with all its linear predictors integrated out together."""

from collections.abc import Iterable, Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from pymc_demf.aliases import Values
from pymc_demf.checking.observations import Observations
from pymc_demf.gmrf.laplace.corrected import CorrectedPosterior
from pymc_demf.gmrf.laplace.local import (
    Coordinates,
    Densities,
    LocalDensities,
    cholesky_factors,
    normal_rule,
    times,
)
from pymc_demf.gmrf.laplace.separation import SeparatedMarginal

_FOCUSED = 49
# Changes in a log-likelihood are clipped at this value, which keeps their differences exact.
_IMPOSSIBLE = -1e4


class Moments(NamedTuple):
    """A Gaussian distribution for each observation's arguments, in the slots of `Observations`.

    It is that of their displacements from the centre of some `Coordinates`.
    """

    means: np.ndarray  # (observation, slot)
    covariances: np.ndarray  # (observation, slot, slot)

    @classmethod
    def zeros(cls, observations: Observations) -> "Moments":
        """Return moments for all the `observations`, which are zero until they are filled in."""
        count, size = observations.arguments.shape
        return cls(np.zeros((count, size)), np.zeros((count, size, size)))

    def of(self, rows: np.ndarray, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and covariances of some `slots` of the observations `rows`."""
        in_matrix = rows[:, None, None], slots[:, :, None], slots[:, None]
        return self.means[rows[:, None], slots], self.covariances[in_matrix]

    def set(self, rows: np.ndarray, slots: np.ndarray, mean: np.ndarray, cov: np.ndarray) -> None:
        """Store the `mean` and covariance `cov` of some `slots` of the observations `rows`."""
        self.means[rows[:, None], slots] = mean
        self.covariances[rows[:, None, None], slots[:, :, None], slots[:, None]] = cov


class Pointwise:
    """The predictive densities of a model's `observations`, at given hyperparameter `values`.

    They are computed by quadrature from the latent field's `posterior` there.

    Attributes
    ----------
    coordinates : the displacements of the likelihood's arguments from that posterior's mode
    at_mode : each observation's log-density at the latent field's conditional mode
    """

    def __init__(
        self, observations: Observations, values: Values, posterior: CorrectedPosterior
    ) -> None:
        self._observations, self._separated = observations, posterior.separated_marginals
        self._pointwise = observations.model.likelihood.pointwise(values)
        self._around = posterior.neighbourhood
        self.coordinates = self._around.coordinates
        self.at_mode = self._densities(None)(self.coordinates.centre)

    def _densities(self, side: int | None) -> Densities:
        """Return the function from the likelihood's arguments to the observations' log-densities.

        If `side` is 0, the presences of a hurdle with dependent parts get the joint log-density of
        both parts. If it is 1, the amounts do.
        """
        pairs = self._observations.pairs

        def densities(z: np.ndarray) -> np.ndarray:
            """Return the observations' log-densities at the arguments `z`."""
            logps = np.concatenate(self._pointwise(z), axis=None)
            if side is not None:
                logps[pairs[:, side]] += logps[pairs[:, 1 - side]]
            return logps

        return densities

    def _apart(self, logps: np.ndarray, side: int | None) -> np.ndarray:
        """Subtract a hurdle's other part from the joint log-densities on one `side`, in place.

        What remains is that side's density given the other part. `logps` is returned.
        """
        pairs = self._observations.pairs
        if side is not None:
            logps[..., pairs[:, side]] -= logps[..., pairs[:, 1 - side]]
        return logps

    def _separated_by_observation(self, direction: SeparatedMarginal, x: np.ndarray) -> np.ndarray:
        """Rearrange `x` from (quantity, linear predictor) to (quantity, observation, slot).

        The columns of `x` belong to the linear predictors with the indices `direction.rows`, and
        all others count as zero.
        """
        by_argument = np.zeros((len(x), len(self.coordinates.centre) + 1))
        by_argument[:, direction.rows] = x
        return by_argument[:, self._observations.arguments]

    def in_sample(self, whole_hurdle: bool) -> np.ndarray:
        """Return three posterior summaries of each observation's density, given all the data.

        The three are stacked: the log of its mean, and the mean and the variance of its log. With
        `whole_hurdle`, those of a hurdle's two parts add up to those of their joint density.
        """
        densities = self._densities(side := 0 if whole_hurdle else None)
        summaries = np.outer([1, 1, 0], densities(self.coordinates.centre))
        for batch in self._observations.batches:
            local = self._around.local(batch, densities)
            log_mean, mean, square = np.array(-np.inf), 0.0, 0.0
            for node, log_weight in zip(*normal_rule(batch.size), strict=True):
                own, weight = local.change(local.shift + local.offset + node), np.exp(log_weight)
                log_mean = np.logaddexp(log_mean, own + log_weight)
                mean, square = mean + weight * own, square + weight * own**2
            summaries[:, batch.densities] += log_mean, mean, np.maximum(square - mean**2, 0)
        for direction in self._separated:
            mass = softmax(direction.log_mass)
            changes = np.maximum(direction.logp_changes, _IMPOSSIBLE)
            mean = changes @ mass
            added = logsumexp(changes, 1, mass), mean, np.square(changes - mean[:, None]) @ mass
            summaries += self._separated_by_observation(direction, np.array(added)).sum(axis=2)
        return self._apart(summaries, side)

    def left_out(self) -> tuple[np.ndarray, Moments]:
        """Return each observation's log-density and its arguments' moments, given all the others.

        A hurdle's presence is predicted without its amount too, and the amount given the presence.
        """
        observations, densities = self._observations, self._densities(0)
        logp, moments = densities(self.coordinates.centre), Moments.zeros(observations)
        for batch in observations.batches:
            local = self._around.local(batch, densities)
            change, *found = _without_own_density(local, self._around.damping[batch.arguments])
            logp[batch.densities] += change
            moments.set(batch.densities, observations.slots(batch), *found)
        for direction in self._separated:
            cavity = direction.log_mass - np.maximum(direction.logp_changes, _IMPOSSIBLE)
            mass = softmax(cavity, axis=1)
            ratio = logsumexp(direction.log_mass) - logsumexp(cavity, axis=1)
            mean = (mass * direction.eta_changes).sum(axis=1)
            variance = (mass * np.square(direction.eta_changes - mean[:, None])).sum(axis=1)
            added = self._separated_by_observation(direction, np.array([ratio, mean, variance]))
            logp += added[0].sum(axis=1)
            moments.means[:] += added[1]
            moments.covariances[:] += added[2][..., None] * np.eye(added.shape[2])
        return self._apart(logp, 0), moments

    def predictive_logp(self, moments: Moments) -> np.ndarray:
        """Return each observation's log predictive density, if its arguments have these `moments`.

        A hurdle's amount is predicted given its presence.
        """
        observations, densities = self._observations, self._densities(1)
        logp = densities(self.coordinates.centre)
        for batch in observations.disjoint_batches:
            local = self._around.local(batch, densities)
            mean, covariance = moments.of(batch.densities, observations.slots(batch))
            if batch.size == 1:
                width = np.maximum(local.root[:, 0], 1e-300)
                focus = times(local.root, local.shift + local.offset)
                rule = focused_nodes(mean, np.sqrt(covariance[:, 0]), focus, width)
                logp[batch.densities] += _log_sum(local.change_at(x) + w[:, 0] for x, w in rule)
            else:
                logp[batch.densities] += _by_adaptive_quadrature(local, mean, covariance)
        return self._apart(logp, 1)

    def restated(self, moments: Moments, target: Coordinates) -> Moments:
        """Return `moments` for displacements from the centre of `target`, instead of this one's."""
        observations, found = self._observations, Moments.zeros(self._observations)
        for batch in observations.disjoint_batches:
            mean, covariance = moments.of(batch.densities, slots := observations.slots(batch))
            whole = np.zeros(len(self.coordinates.centre))
            whole[batch.arguments] = mean
            mean, scale = (x[batch.arguments] for x in target.restated(whole, self.coordinates))
            found.set(batch.densities, slots, mean, covariance * scale[:, None] * scale[..., None])
        return found


def _without_own_density(
    local: LocalDensities, damping: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Remove each density from the Gaussian approximation in turn, and integrate over the rest.

    Return the log of each integral minus the log-density at the mode, and the mean and covariance
    of its displacements without it. `damping` holds the factor by which the skewness term of each
    of its arguments was scaled down.
    """
    # In standardised coordinates ζ, an observation contributes gᵀζ − ζᵀwζ / 2 to the Gaussian
    # log-density, and the others' skewness adds tᵀζ. Without it, ζ has the precision I − w, and the
    # mean (I − w)⁻¹(t − g). The predictive density is a quadrature over the full posterior.
    gradient, weight, skew = local.derivatives
    own_skew = skew * damping.mean(axis=1, keepdims=True) - times(weight, local.offset)
    linear, size = local.shift - own_skew - gradient, gradient.shape[1]
    values, vectors = np.linalg.eigh(np.eye(size) - np.nan_to_num(weight))
    values = np.maximum(values, 1e-12)[:, None]
    precision, covariance = ((vectors * x) @ vectors.swapaxes(1, 2) for x in (values, 1 / values))
    mean = times(covariance, linear)

    def log_term(node: np.ndarray, log_weight: float) -> np.ndarray:
        """Return the log of one node's weighted density, times the ratio of the two Gaussians."""
        at = local.shift + node
        ratio = (at * (linear - times(precision, at) / 2)).sum(axis=1) + node @ node / 2
        return local.change(at + local.offset) + ratio + log_weight

    change = _log_sum(map(log_term, *normal_rule(size)))
    change += (np.log(values).sum(axis=(1, 2)) - (linear * mean).sum(axis=1)) / 2
    root = local.root
    return change, times(root, mean + local.offset), root @ covariance @ root.swapaxes(1, 2)


def _by_adaptive_quadrature(
    local: LocalDensities, mean: np.ndarray, covariance: np.ndarray
) -> np.ndarray:
    """Return the log mean of each density over a Gaussian, minus the log-density at the mode.

    The displacements have this `mean` and `covariance`. The nodes are placed by the product of that
    Gaussian and the density's quadratic expansion, and then again by the first round's result.
    """
    (gradient, weight, _), root = local.derivatives, cholesky_factors(covariance)[0]
    (nodes, log_weights), eye = normal_rule(size := mean.shape[1]), np.eye(size)
    # The displacements are mean + root x, where x is standard normal.
    values, vectors = np.linalg.eigh(np.nan_to_num(weight))
    weight = (vectors * np.maximum(values, 0)[:, None]) @ vectors.swapaxes(1, 2)
    change = (local.whitening @ root).swapaxes(1, 2)
    spread = np.linalg.inv(eye + change @ weight @ change.swapaxes(1, 2))
    slope = np.nan_to_num(gradient) - times(weight, times(local.whitening, mean))
    centre = times(spread @ change, slope)
    for _ in range(2):
        factor = np.linalg.cholesky(spread)
        x = centre + np.einsum("iab,nb->nia", factor, nodes)
        logs = np.array([local.change_at(mean + times(root, own)) for own in x])
        logs += (log_weights + np.square(nodes).sum(axis=1) / 2)[:, None] - np.square(x).sum(2) / 2
        logs = np.fmax(logs, -1e300) + np.log(np.diagonal(factor, 0, 1, 2)).sum(axis=1)
        mass = softmax(logs, axis=0)
        centre = np.einsum("ni,nia->ia", mass, x)
        spread = 0.9 * np.einsum("ni,nia,nib->iab", mass, x - centre, x - centre) + 0.1 * spread
    return logsumexp(logs, axis=0)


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
