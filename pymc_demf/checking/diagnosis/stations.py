"""Whether places that are visited again and again have lasting offsets that the model lacks.

A field that has been left to absorb such offsets takes on other ranges, and its residuals then look
well. So the model is fitted again with an intercept for each station, and the two are compared.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_demf.checking.diagnosis.laplace import Laplace
from pymc_demf.gmrf.laplace.mode import LaplaceError, find_mode
from pymc_demf.inference.analysis.description import LatentGaussianModel
from pymc_demf.inference.fitting.optimise import find_peak

_LEAST_VISITS, _LEAST_STATIONS, _MOST_STATIONS = 3, 5, 120
# The gain in the log-posterior, for one more parameter, that is beyond doubt.
_GAIN = 6.0


class Offsets(NamedTuple):
    """What an intercept for each station would be worth."""

    stations: int
    sd: float
    gain: float


def stations_of(model: LatentGaussianModel, entries: np.ndarray, number: int) -> np.ndarray:
    """Indicators (row, station) of the places at which one field is read at most times."""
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
        : min(_MOST_STATIONS, (visits >= _LEAST_VISITS).sum())
    ]
    indicators = np.zeros((design.n_rows, len(busiest) * (len(busiest) >= _LEAST_STATIONS)))
    if indicators.size:
        indicators[used] = station[:, None] == busiest
    return indicators


def missing_offsets(laplace: Laplace, indicators: np.ndarray, sigma: float) -> Offsets | None:
    """None unless they are clearly wanted. The field's `sigma` sets the prior of their sd."""
    marginal, hyperprior = laplace.posterior.marginal, laplace.posterior.hyperprior
    prior, count = marginal.model.prior, indicators.shape[1]

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        values, sd = hyperprior.values(x[:-1]), np.exp(x[-1])
        plain = prior(values)
        wider = plain._replace(
            covariates=np.hstack([plain.covariates, indicators]),
            precision=linalg.block_diag(plain.precision, np.eye(count) / sd**2),
            constant=plain.constant - count * x[-1],
        )
        try:
            marginal.require_computable(plain)
            mode = find_mode(
                marginal.groups, wider, marginal.model.likelihood.given(values), marginal.latest_eta
            )
        except LaplaceError:
            return -np.inf, 0 * x
        bar, n = mode.adjoint(prior.design_varies), len(plain.precision)
        own = bar._replace(covariates=bar.covariates[..., :n], precision=bar.precision[:n, :n])
        slopes = map(
            np.add, prior.gradient(values, own), marginal.model.likelihood.gradient(values, mode)
        )
        in_sd = -2 * np.trace(bar.precision[n:, n:]) / sd**2 - count + 1 - sd / sigma
        logp = mode.value + hyperprior.logp(x[:-1]) + np.log(sd / sigma) - sd / sigma
        return logp, np.append(hyperprior.gradient(x[:-1], list(slopes)), in_sd)

    def density(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logps, gradients = zip(*map(evaluate, points), strict=True) if len(points) else ((), ())
        return np.array(logps), np.reshape(gradients, points.shape)

    with marginal.threads(), np.errstate(all="ignore"):
        start = np.append(laplace.peak.mode, np.log(sigma / 3))
        x = find_peak(density, start, np.append(hyperprior.bounded, True)).mode
        gain = evaluate(x)[0] - laplace.posterior.evaluate(laplace.peak.mode, False).logp
    return Offsets(count, float(np.exp(x[-1])), gain) if gain > _GAIN else None
