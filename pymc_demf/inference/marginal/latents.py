"""Draws of the Gaussian terms, given draws of the parameters."""

from dataclasses import dataclass, replace
from functools import cached_property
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
from pymc_demf.inference.marginal.sharing import Sharing
from pymc_demf.results import stamps


class DrawnTerms(NamedTuple):
    """Draws of the terms' last values, and what was noticed while making them."""

    values: np.ndarray  # (draw, value): all of them, or only the coefficients
    remarks: Remarks


class DrawBatch(NamedTuple):
    """Draws that share a factor: that at these `values`. Each has a seed of its own."""

    numbers: np.ndarray  # of the draws, with the chains joined
    values: Values
    cached: CachedMode | None
    law: np.ndarray | None  # see `coefficient_law`
    seed: int
    centred: bool  # whether to add the mean at `values`

    def posterior(self, marginal: MarginalLikelihood) -> CorrectedPosterior:
        """The latent posterior at these parameters."""
        try:
            return (marginal.corrected if self.centred else marginal.around)(
                self.values, self.cached
            )
        except LaplaceError as error:
            reason = marginal.model.faulty_rows(self.values) or error
            raise ValueError(
                f"The fields have no posterior at draw {self.numbers[0]} of `idata`: {reason}. "
                "Was it fitted with this model and these data?"
            ) from None

    def draw(self, marginal: MarginalLikelihood, with_fields: bool) -> DrawnTerms:
        """Coefficients alone need no solve, and no factorisation if their law is known."""
        model, streams = (
            marginal.model,
            [np.random.default_rng([self.seed, n]) for n in self.numbers],
        )
        law = self.law if model.n_coefficients else np.empty((0, 1))
        if with_fields or law is None:
            posterior = self.posterior(marginal)
            with marginal.threads():
                law = None if with_fields else coefficient_law(posterior, self.centred)
                if law is None:
                    drawn = posterior.deviations(streams)
                    drawn = drawn.plus(posterior.centre) if self.centred else drawn
                    return DrawnTerms(
                        posterior.mode.posterior.latent(drawn), remarks_on(model, posterior)
                    )
        noise = np.array([rng.standard_normal(len(law)) for rng in streams])
        return DrawnTerms(law[:, 0] + noise @ law[:, 1:].T, {})


@dataclass(frozen=True, eq=False)
class LatentDraws:
    """Joint draws of the Gaussian terms, one for each draw of the parameters.

    They are made on demand, and are the same each time. Without `sharing`, each is made at its own
    parameters.
    """

    marginal: MarginalLikelihood
    hyperparameters: list[np.ndarray]  # each one's draws, with the chains joined
    count: int
    seed: int
    cache: ModeCache
    sharing: Sharing | None = None

    def resampled(self, chosen: np.ndarray) -> "LatentDraws":
        """The same for these draws of the parameters."""
        return replace(self, hyperparameters=[x[chosen] for x in self.hyperparameters])

    def values(self, number: int) -> Values:
        """One draw of the parameters."""
        return [np.asarray(x[number]) for x in self.hyperparameters]

    @cached_property
    def anchors(self) -> np.ndarray:
        """For each draw, the number of the draw whose factor it uses."""
        if self.sharing:
            return self.sharing.anchors
        rows = np.column_stack(
            [np.zeros(self.count), *(x.reshape(self.count, -1) for x in self.hyperparameters)]
        )
        _, first, slots = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        return first[slots.ravel()]

    def batches(self, numbers: np.ndarray | None = None) -> list[DrawBatch]:
        """The draws with these numbers, by default all, by their anchors."""
        numbers = np.arange(self.count) if numbers is None else numbers
        numbers = numbers[np.argsort(self.anchors[numbers], kind="stable")]
        parts = np.split(numbers, np.flatnonzero(np.diff(self.anchors[numbers])) + 1)
        return [self.batch(part) for part in parts if len(part)]

    def small_batches(self, numbers: np.ndarray | None = None) -> list[DrawBatch]:
        """`batches`, split further so that the fields of each take bounded memory."""
        model, parts = self.marginal.model, []
        draw_bytes = 32 * (model.n_values + model.n_rows // 2)
        for batch in self.batches(numbers):
            count = min(
                len(batch.numbers),
                1 + int(draw_bytes * len(batch.numbers) / self.marginal.block_bytes),
            )
            parts += [batch._replace(numbers=part) for part in np.array_split(batch.numbers, count)]
        return parts

    def batch(self, numbers: np.ndarray) -> DrawBatch:
        """Of draws that have one anchor."""
        values = self.values(anchor := self.anchors[numbers[0]])
        if self.sharing:
            return DrawBatch(numbers, values, self.sharing.guesses(anchor), None, self.seed, False)
        return DrawBatch(
            numbers, values, self.cache.mode(values), self.cache.law(values), self.seed, True
        )

    def by_term(self, batch: DrawBatch, drawn: DrawnTerms) -> dict[str, np.ndarray]:
        """What the batch drew, moved to each draw's own parameters, as `split_by_term` gives it."""
        model, z = self.marginal.model, drawn.values
        last = slice(model.n_values - z.shape[1], None)
        if sharing := self.sharing:
            centres = sharing.guesses.weights[batch.numbers] @ sharing.centres[:, last]
            if units := sharing.units:
                z = z / units(batch.values)[last] + centres
                z *= [units(self.values(number))[last] for number in batch.numbers]
            else:
                z += centres
        return split_by_term(model.coefficients if last.start else model.terms, z)


def latent_draws(marginal: MarginalLikelihood, posterior: xr.Dataset, seed: int) -> LatentDraws:
    """The draws that go with a posterior's parameters, which must be this model's."""
    model = marginal.model
    for term in model.terms:
        if term.field and term.name in posterior:
            stamps.check(posterior[term.name], term.field)
    hyperparameters = model.hyperparameters.draws_in(posterior)
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    return LatentDraws(marginal, hyperparameters, count, seed, ModeCache(marginal))


def coefficient_law(posterior: CorrectedPosterior, centred: bool = True) -> np.ndarray | None:
    """The coefficients' mean, or zeros, in a column before a root of their covariance.

    It is None unless they are Gaussian, and nothing about the posterior is in doubt.
    """
    if posterior.separated is not None or posterior.overshoot.max() > LONGEST_SHIFT:
        return None
    root = posterior.mode.posterior.root
    return np.column_stack(
        [posterior.centre.coefficients if centred else np.zeros(len(root)), root]
    )
