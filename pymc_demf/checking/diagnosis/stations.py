"""The check for station effects: constant offsets at locations that are observed repeatedly.

A field that must absorb such effects takes on other ranges, and its residuals then look fine. So
the model is fitted again with a random intercept for each station, and the two are compared.
"""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_demf.aliases import Values
from pymc_demf.checking.diagnosis.refit import Refit
from pymc_demf.gmrf.laplace.likelihood import LikelihoodFunction
from pymc_demf.gmrf.laplace.mode import ConditionalMode
from pymc_demf.gmrf.solvers.posterior import Prior
from pymc_demf.inference.analysis.description import LatentGaussianModel
from pymc_demf.inference.analysis.variables import Hyperprior
from pymc_demf.inference.marginal.posterior import MarginalPosterior

_MIN_VISITS, _MIN_STATIONS, _MAX_STATIONS = 3, 5, 120
# A gain of this much in the log posterior, from one more hyperparameter, is beyond doubt.
_GAIN = 6.0


class StationEffects(NamedTuple):
    """The result of adding a random intercept for each station to a model."""

    stations: int  # how many there are
    sd: float  # the intercepts' estimated sd
    gain: float  # in the maximum of the log posterior


@dataclass(frozen=True, eq=False)
class _ModelWithStations(LatentGaussianModel):
    """A model plus a random intercept for each station, whose sd is a last hyperparameter."""

    indicators: np.ndarray  # (row, station)

    def given(self, values: Values) -> tuple[Prior, LikelihoodFunction]:
        (prior, likelihood), sd = super().given(values[:-1]), values[-1]
        count = self.indicators.shape[1]
        return prior._replace(
            covariates=np.hstack([prior.covariates, self.indicators]),
            precision=linalg.block_diag(prior.precision, np.eye(count) / sd**2),
            constant=prior.constant - count * np.log(sd),
        ), likelihood

    def gradient(self, values: Values, mode: ConditionalMode) -> Values:
        (*own, sd), n = values, self.n_coefficients
        bar = mode.adjoint(self.prior.design_varies)
        original = bar._replace(covariates=bar.covariates[..., :n], precision=bar.precision[:n, :n])
        parts = self.prior.gradient(own, original), self.likelihood.gradient(own, mode)
        in_sd = -2 * np.trace(bar.precision[n:, n:]) / sd**3 - self.indicators.shape[1] / sd
        return [*map(np.add, *parts), in_sd]


class _HyperpriorWithStations(Hyperprior):
    """A hyperprior plus the log of the station effects' sd, which is exponential with mean `mean`.

    The other coordinates start at `start`.
    """

    def __init__(self, original: Hyperprior, start: np.ndarray, mean: float) -> None:
        self._original, self._mean = original, mean
        self.start = np.append(start, np.log(mean / 3))
        self.labels = np.append(original.labels, "station_sd")
        self.is_transformed = np.append(original.is_transformed, True)

    def logp(self, x: np.ndarray) -> float:
        return self._original.logp(x[:-1]) + x[-1] - np.log(self._mean) - np.exp(x[-1]) / self._mean

    def values(self, x: np.ndarray) -> Values:
        return [*self._original.values(x[:-1]), np.exp(x[-1])]

    def gradient(self, x: np.ndarray, gradients: Values) -> np.ndarray:
        in_log_sd = 1 + np.exp(x[-1]) * (gradients[-1] - 1 / self._mean)
        return np.append(self._original.gradient(x[:-1], gradients[:-1]), in_log_sd)


def stations_of(model: LatentGaussianModel, entries: np.ndarray, number: int) -> np.ndarray:
    """Return an indicator matrix (linear predictor, station) of the most often observed locations.

    `entries` holds the design matrix's stored values, and those for the field with the index
    `number` tell locations apart. A station needs at least three distinct times, and there are no
    columns if fewer than five qualify.
    """
    design = model.design
    own, (_, knot, vertex) = design.places[0] == number, design.places
    rows, sizes = design.rows[own], np.abs(entries[own])
    marks = np.random.default_rng(0).random(design.fields[number].mesh.size)
    total = np.bincount(rows, sizes, design.n_rows)
    used = np.flatnonzero(total)
    places, times = (
        np.bincount(rows, sizes * x, design.n_rows)[used] / total[used]
        for x in (marks[vertex[own]], knot[own])
    )
    station = np.unique(places.round(10), return_inverse=True)[1]
    visits = np.bincount(np.unique([station, times.round(6)], axis=1)[0].astype(int))
    busiest = np.argsort(-visits, kind="stable")[
        : min(_MAX_STATIONS, (visits >= _MIN_VISITS).sum())
    ]
    indicators = np.zeros((design.n_rows, len(busiest) * (len(busiest) >= _MIN_STATIONS)))
    if indicators.size:
        indicators[used] = station[:, None] == busiest
    return indicators


def with_station_effects(refit: Refit, indicators: np.ndarray, sigma: float) -> MarginalPosterior:
    """Return the hyperparameters' posterior after adding a random intercept for each station.

    `refit` holds the original model's marginal posterior and its mode. `indicators` (row, station)
    is the intercepts' design matrix. Their sd has an exponential prior with the mean `sigma`, and
    the other hyperparameters start at their mode in the original model.
    """
    plan, hyperprior = refit.posterior
    original = {x.name: getattr(plan.model, x.name) for x in fields(plan.model)}
    return MarginalPosterior(
        replace(plan, model=_ModelWithStations(**original, indicators=indicators)),
        _HyperpriorWithStations(hyperprior, refit.mode.point, sigma),
    )


def missing_station_effects(
    refit: Refit, indicators: np.ndarray, sigma: float
) -> StationEffects | None:
    """Refit a model with a random intercept for each station, and report any clear improvement.

    Return the number of stations, the intercepts' sd and the rise in the maximum log posterior over
    the original model's in `refit`, or None if that rise is at most 6. `indicators` is the
    intercepts' design matrix, and `sigma` the mean of the exponential prior on their sd.
    """
    with np.errstate(all="ignore"):
        wider = Refit(with_station_effects(refit, indicators, sigma))
        gain, sd = wider.logp - refit.logp, float(np.exp(wider.mode.point[-1]))
    return StationEffects(indicators.shape[1], sd, gain) if gain > _GAIN else None
