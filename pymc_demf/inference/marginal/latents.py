"""Draws of the Gaussian terms, given draws of the parameters."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_demf.aliases import Values
from pymc_demf.gmrf.laplace.corrected import LONGEST_SHIFT, CorrectedPosterior
from pymc_demf.gmrf.laplace.mode import LaplaceError
from pymc_demf.inference.analysis.terms import split_by_term
from pymc_demf.inference.marginal.cache import ModeCache
from pymc_demf.inference.marginal.likelihood import CachedMode, MarginalLikelihood
from pymc_demf.inference.marginal.remarks import Remarks, remarks_on
from pymc_demf.results import stamps

_BLOCK_BYTES = 2**26


class DrawnTerms(NamedTuple):
    """The draws (draw, *shape) of each term by name, and what was noticed while making them."""

    draws: dict[str, np.ndarray]
    remarks: Remarks


class DrawBatch(NamedTuple):
    """Draws that share their parameters, and so their mode. Each has a seed of its own."""

    numbers: np.ndarray  # of the draws, with the chains joined
    values: Values
    cached: CachedMode | None
    law: np.ndarray | None  # see `coefficient_law`
    seed: int

    def posterior(self, marginal: MarginalLikelihood) -> CorrectedPosterior:
        """The latent posterior at these parameters."""
        try:
            return marginal.corrected(self.values, self.cached)
        except LaplaceError as error:
            reason = marginal.model.faulty_rows(self.values) or error
            raise ValueError(
                f"The fields have no posterior at draw {self.numbers[0]} of `idata`: {reason}. "
                "Was it fitted with this model and these data?"
            ) from None

    def draw(self, marginal: MarginalLikelihood, with_fields: bool) -> DrawnTerms:
        """Coefficients alone need no factorisation, if their law is known."""
        model, streams = (
            marginal.model,
            [np.random.default_rng([self.seed, n]) for n in self.numbers],
        )
        if not with_fields and (self.law is not None or not model.n_coefficients):
            law = np.empty((0, 1)) if self.law is None else self.law
            noise = np.transpose([rng.standard_normal(len(law)) for rng in streams])
            return DrawnTerms(
                split_by_term(model.coefficients, law[:, :1] + law[:, 1:] @ noise), {}
            )
        posterior = self.posterior(marginal)
        with marginal.threads():
            drawn, remarks = posterior.draw(streams), remarks_on(model, posterior)
            means = model.prior.coefficient_means(self.values)[:, None]
            draws = split_by_term(model.coefficients, means + drawn.coefficients)
            if with_fields:
                draws |= split_by_term(model.fields, posterior.mode.posterior.values(drawn.fields))
        return DrawnTerms(draws, remarks)


@dataclass(frozen=True, eq=False)
class LatentDraws:
    """Joint draws of the Gaussian terms, one for each draw of the parameters.

    They are made on demand, and are the same each time.
    """

    marginal: MarginalLikelihood
    parameters: list[np.ndarray]  # each one's draws, with the chains joined
    count: int
    seed: int
    cache: ModeCache

    def resampled(self, chosen: np.ndarray) -> "LatentDraws":
        """The same for these draws of the parameters."""
        return replace(self, parameters=[x[chosen] for x in self.parameters])

    def batches(self, numbers: np.ndarray | None = None) -> list[DrawBatch]:
        """The draws with these numbers, by default all, split wherever the parameters change."""
        numbers = np.arange(self.count) if numbers is None else numbers
        changes = np.zeros(len(numbers), dtype=bool)
        for x in self.parameters:
            changes[1:] |= (x[numbers[1:]] != x[numbers[:-1]]).any(axis=tuple(range(1, x.ndim)))
        parts = np.split(numbers, np.flatnonzero(changes)) if len(numbers) else []
        return [self._batch(part) for part in parts]

    def small_batches(self, numbers: np.ndarray | None = None) -> list[DrawBatch]:
        """`batches`, split further so that the fields of each take bounded memory."""
        model, parts = self.marginal.model, []
        draw_bytes = 32 * (model.n_field_values + model.n_rows // 2)
        for batch in self.batches(numbers):
            count = min(len(batch.numbers), 1 + draw_bytes * len(batch.numbers) // _BLOCK_BYTES)
            parts += [batch._replace(numbers=part) for part in np.array_split(batch.numbers, count)]
        return parts

    def _batch(self, numbers: np.ndarray) -> DrawBatch:
        values = [np.asarray(x[numbers[0]]) for x in self.parameters]
        return DrawBatch(
            numbers, values, self.cache.mode(values), self.cache.law(values), self.seed
        )


def latent_draws(
    marginal: MarginalLikelihood, posterior: xr.Dataset, seed: int, cache: ModeCache | None = None
) -> LatentDraws:
    """The draws that go with a posterior's parameters, which must be this model's."""
    model = marginal.model
    for term in model.terms:
        if term.field and term.name in posterior:
            stamps.check(posterior[term.name], term.field)
    parameters = model.parameters.draws_in(posterior)
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    return LatentDraws(marginal, parameters, count, seed, cache or ModeCache(model.n_rows))


def coefficient_law(
    marginal: MarginalLikelihood, values: Values, posterior: CorrectedPosterior
) -> np.ndarray | None:
    """The coefficients' mean, in a column before a root of their covariance.

    It is None unless they are Gaussian, and nothing about the posterior is in doubt.
    """
    if posterior.levels is not None or posterior.overshoot.max() > LONGEST_SHIFT:
        return None
    mean = marginal.model.prior.coefficient_means(values) + posterior.centre.coefficients[:, 0]
    return np.column_stack([mean, posterior.mode.posterior.root])
