"""Leave-one-out predictions, with the fields integrated out."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from scipy.special import logsumexp, softmax

from pymc_demf.gmrf.laplace import Mode
from pymc_demf.inference import results
from pymc_demf.inference.integral import Integral
from pymc_demf.inference.latents import latent_draws
from pymc_demf.ops.compat import from_groups, groups_of

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
_LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum())[:, None]
_PROBE = 0.02


def leave_one_out(idata: Any, model: Any = None, *, progressbar: bool = True) -> Any:
    """Add each observation's density given all the others, for `az.loo` and `az.compare`.

    The usual pointwise likelihood is conditional on the field, which has seen the observation, and
    importance sampling cannot undo that. Here each observation is taken out of the posterior of
    the fields and coefficients: exactly for Gaussian data, and otherwise within the Laplace
    approximation. ArviZ then has only the few remaining parameters to reweigh.

    Parameters
    ----------
    idata : DataTree or InferenceData
        From `fit`, or from NUTS or ADVI on the full or the marginal model. It is not changed.
    model : pm.Model, optional
        The original model, with its fields. By default the model in context.
    progressbar : bool

    Returns
    -------
    A copy of `idata` with two groups. `log_likelihood` holds log p(yᵢ | the rest, parameters).
    `leave_one_out` holds `{name}_mean` and `{name}_sd`: the posterior of each row's linear
    predictor without that row, for the observed variables that have one predictor.
    """
    model, groups = pm.modelcontext(model), groups_of(idata)
    integral = Integral(model, with_coefficients=True)
    draws = latent_draws(integral, groups["posterior"], seed=0)
    found, counts, rows = [], [], None
    with results.progress(progressbar) as steps:
        steps.stage("Leaving each row out", draws.count)
        for run, mode in draws.runs(np.arange(draws.count)):
            with integral.threads():
                pointwise = _Pointwise(integral, draws.values(run[0]), mode)
            rows = pointwise.predictor_rows() if rows is None else rows
            found.append(pointwise.without_each(rows))
            counts.append(len(run))
            steps.advance(len(run))

    logp, mean, variance = np.stack(found, axis=1)
    weights = softmax(np.log(counts)[:, None] - logp, axis=0)
    centre = (weights * mean).sum(axis=0)
    sd = np.sqrt((weights * (variance + (mean - centre) ** 2)).sum(axis=0))
    samples = results.sample_coords(groups["posterior"])
    logp = np.repeat(logp, counts, axis=0).reshape(*map(len, samples.values()), -1)
    predictions: dict[str, Any] = {}
    for label, moment in (("mean", centre), ("sd", sd)):
        arrays = {n: x for n, x in pointwise.split(moment).items() if not np.isnan(x).all()}
        predictions |= {f"{n}_{label}": x for n, x in results.labelled(model, arrays).items()}
    added = {
        "log_likelihood": results.labelled(model, pointwise.split(logp), samples),
        "leave_one_out": results.labelled(model, {}).assign(predictions),
    }
    return from_groups(groups | results.data_groups(model) | added)


class _Pointwise:
    """All the observations' log-densities, as one vector, near one mode."""

    def __init__(self, integral: Integral, values: list[np.ndarray], mode: Mode) -> None:
        self._integrand, self._values = integral.integrand, values
        self._eta, self._sd = mode.eta, np.sqrt(mode.posterior.variances)
        shift = mode.mode_and_shift.rows[:, 1] - mode.posterior.variances * mode.skew
        self._tilt = shift / np.maximum(self._sd, 1e-300)
        arrays = self._integrand.pointwise(self._eta, *values)
        self._shapes = [array.shape for array in arrays]
        self._centre = np.concatenate(arrays, axis=None)

    def _change(self, moved: np.ndarray, z: float) -> np.ndarray:
        """The change when the predictors `moved` shift by z posterior sds."""
        eta = self._eta + z * moved * self._sd
        return (
            np.concatenate(self._integrand.pointwise(eta, *self._values), axis=None) - self._centre
        )

    def split(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes])
        parts = zip(
            self._integrand.observed, np.split(vector, ends, -1), self._shapes, strict=False
        )
        return {name: part.reshape(vector.shape[:-1] + shape) for name, part, shape in parts}

    def predictor_rows(self) -> np.ndarray:
        """For each predictor and observation, the row of η that it depends on, or −1.

        Moving the rows whose number has a given bit shows that bit for every observation at once.
        """
        starts, number = self._integrand.row_starts, np.arange(len(self._eta))
        rows = np.full((len(starts) - 1, len(self._centre)), -1)
        for found, start, stop in zip(rows, starts, starts[1:], strict=False):
            for bit in range(int(stop).bit_length()):
                moved = (start <= number) & (number < stop) & ((number + 1) >> bit & 1 == 1)
                found += (self._change(moved, 1.0) != 0) << bit
        return rows

    def without_each(self, rows: np.ndarray) -> np.ndarray:
        """The log-density, and the predictor's mean and variance, without each observation.

        In posterior sds z, an observation contributes g z − w z²/2 to the Gaussian, and the other
        rows' skew adds t z. Without it z has mean (t − g) / (1 − w) and variance 1 / (1 − w). Its
        density is a ratio: a quadrature over the full posterior, to a Gaussian integral.
        """
        logp, moments = self._centre.copy(), np.full((2, len(self._centre)), np.nan)
        starts, number = self._integrand.row_starts, np.arange(len(self._eta))
        for row, start, stop in zip(rows, starts, starts[1:], strict=False):
            change = partial(self._change, (start <= number) & (number < stop))
            up, down = change(_PROBE), change(-_PROBE)
            g, w = (up - down) / (2 * _PROBE), -(up + down) / _PROBE**2
            g -= np.where(row >= 0, self._tilt[row], 0)
            rest = np.maximum(1 - w, 1e-12)
            excess = np.array([change(z) - g * z + w * z**2 / 2 for z in _NODES])
            logp += logsumexp(np.nan_to_num(excess, nan=-np.inf) + _LOG_WEIGHTS, axis=0)
            logp += np.log(rest) / 2 - g**2 / (2 * rest)
            sd, only = self._sd[row], (row >= 0) & ((rows >= 0).sum(axis=0) == 1)
            moments[:, only] = np.array([self._eta[row] - sd * g / rest, sd**2 / rest])[:, only]
        return np.vstack([logp, moments])
