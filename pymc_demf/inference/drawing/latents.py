"""Reproducible draws of the latent Gaussian terms, one for each draw of the hyperparameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_demf.aliases import Values
from pymc_demf.gmrf.laplace.corrected import LONGEST_SHIFT, CorrectedPosterior
from pymc_demf.gmrf.laplace.mode import LaplaceError
from pymc_demf.inference.analysis.description import LatentGaussianModel
from pymc_demf.inference.analysis.terms import split_by_term
from pymc_demf.inference.drawing.remarks import Remarks, remarks_on
from pymc_demf.inference.drawing.sharing import Sharing
from pymc_demf.inference.marginal.laplace import SavedMode
from pymc_demf.inference.marginal.memo import LaplaceMemo
from pymc_demf.results import digests


class SavedPosterior(NamedTuple):
    """What an earlier evaluation saved of the latent field's posterior at given hyperparameters."""

    mode: SavedMode | None = None
    coefficients: np.ndarray | None = None  # the result of `coefficient_distribution`


class DrawnTerms(NamedTuple):
    """A block of draws of the latent values, with remarks on any that are far from Gaussian."""

    values: np.ndarray  # (draw, value): all the latent values, or only the fixed effects
    remarks: Remarks


class DrawBatch(NamedTuple):
    """The task of making those draws of the latent field that share one factorisation.

    Each draw has its own random stream, so the result does not depend on how draws are batched.
    """

    numbers: np.ndarray  # the draws' indices, with the chains joined
    values: Values  # the hyperparameters at which to factorise
    saved: SavedPosterior
    seed: int
    with_mean: bool  # whether to add the conditional mean at `values` to the deviations
    start: np.ndarray | None  # linear predictors for a worker's first search, if no mode was saved

    def posterior(self, memo: LaplaceMemo) -> CorrectedPosterior:
        """Return the latent field's posterior at the hyperparameters that these draws share.

        `memo` computes and caches the Laplace approximation. Raise ValueError, naming the draw, if
        that fails.
        """
        memo.suggest_start(self.start)
        find = memo.at if self.with_mean else memo.for_deviations
        try:
            return find(self.values, self.saved.mode).posterior
        except LaplaceError as error:
            reason = memo.plan.model.describe_non_finite(self.values) or error
            raise ValueError(
                f"The fields have no posterior at draw {self.numbers[0]} of `idata`: {reason}. "
                "Was it fitted with this model and these data?"
            ) from None

    def draw(self, memo: LaplaceMemo, with_fields: bool) -> DrawnTerms:
        """Return this batch's draws of the latent values, and name any far from Gaussian.

        Unless `with_fields` is true, fixed effects with a Gaussian posterior are drawn alone, which
        needs no solve. `memo` computes the Laplace approximation, which is skipped if those effects
        are drawn alone and their distribution was saved.
        """
        model = memo.plan.model
        streams = [np.random.default_rng([self.seed, n]) for n in self.numbers]
        gaussian = self.saved.coefficients if model.n_coefficients else np.empty((0, 1))
        if with_fields or gaussian is None:
            posterior = self.posterior(memo)
            with memo.plan.limit_blas():
                gaussian = (
                    None if with_fields else coefficient_distribution(posterior, self.with_mean)
                )
                if gaussian is None:
                    drawn = posterior.deviations(streams)
                    drawn = drawn.plus(posterior.centre) if self.with_mean else drawn
                    return DrawnTerms(
                        posterior.mode.posterior.latent(drawn), remarks_on(model, posterior)
                    )
        noise = np.array([rng.standard_normal(len(gaussian)) for rng in streams])
        return DrawnTerms(gaussian[:, 0] + noise @ gaussian[:, 1:].T, {})


@dataclass(frozen=True, eq=False)
class LatentDraws:
    """Joint draws of the latent Gaussian terms, one for each draw of the hyperparameters.

    They are made on demand, and are the same each time. Without `sharing`, each uses the
    factorisation at its own hyperparameters, helped by anything that was `saved` there.
    """

    memo: LaplaceMemo
    hyperparameters: list[np.ndarray]  # each one's draws, with the chains joined
    count: int
    seed: int
    saved: Sequence[SavedPosterior] = ()  # one for each draw, or none at all
    sharing: Sharing | None = None
    start: np.ndarray | None = None  # the linear predictors at a nearby conditional mode, if known

    @property
    def model(self) -> LatentGaussianModel:
        """The model whose latent Gaussian terms are drawn."""
        return self.memo.plan.model

    def resampled(self, chosen: np.ndarray) -> "LatentDraws":
        """Return the latent draws for the hyperparameter draws with the indices `chosen`."""
        saved = [self.saved[i] for i in chosen] if self.saved else ()
        return replace(self, hyperparameters=[x[chosen] for x in self.hyperparameters], saved=saved)

    def detached(self) -> "LatentDraws":
        """Return a copy that makes the same latent draws, with an empty cache and no cluster."""
        return replace(self, memo=LaplaceMemo(self.memo.plan.without_cluster()))

    def values(self, number: int) -> Values:
        """Return the hyperparameters of the draw with the index `number`."""
        return [np.asarray(x[number]) for x in self.hyperparameters]

    @cached_property
    def references(self) -> np.ndarray:
        """For each draw, the index of the draw whose factorised latent precision it reuses."""
        if self.sharing:
            return self.sharing.references
        rows = np.column_stack(
            [np.zeros(self.count), *(x.reshape(self.count, -1) for x in self.hyperparameters)]
        )
        _, first, slots = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        return first[slots.ravel()]

    def batches(self, numbers: np.ndarray | None = None) -> list[DrawBatch]:
        """Return tasks for drawing the latent field, one for each factorisation of its precision.

        They cover the posterior draws with the indices `numbers`, by default all.
        """
        numbers = np.arange(self.count) if numbers is None else numbers
        numbers = numbers[np.argsort(self.references[numbers], kind="stable")]
        parts = np.split(numbers, np.flatnonzero(np.diff(self.references[numbers])) + 1)
        return [self.batch(part) for part in parts if len(part)]

    def small_batches(self, numbers: np.ndarray | None = None) -> list[DrawBatch]:
        """Return tasks for drawing the latent field, each with one precision and bounded memory.

        They cover the posterior draws with the indices `numbers`, by default all.
        """
        draw_bytes, parts = 32 * (self.model.n_values + self.model.n_rows // 2), []
        for batch in self.batches(numbers):
            size = len(batch.numbers)
            count = min(size, 1 + int(draw_bytes * size / self.memo.plan.block_bytes))
            parts += [batch._replace(numbers=part) for part in np.array_split(batch.numbers, count)]
        return parts

    def batch(self, numbers: np.ndarray) -> DrawBatch:
        """Return a task for drawing the latent field at the draws with the indices `numbers`.

        They must all use the same factorisation of the latent field's posterior precision.
        """
        reference = self.references[numbers[0]]
        if self.sharing:
            saved = SavedPosterior(self.sharing.guesses(reference))
        else:
            saved = self.saved[reference] if self.saved else SavedPosterior()
        start = None if saved.mode else self.start
        return DrawBatch(numbers, self.values(reference), saved, self.seed, not self.sharing, start)

    def by_term(self, batch: DrawBatch, drawn: DrawnTerms) -> dict[str, np.ndarray]:
        """Split the latent values `drawn` for a `batch` into draws of each Gaussian term, by name.

        If draws with different hyperparameters shared one covariance, `drawn` holds zero-mean
        deviations. Each is then rescaled to its own hyperparameters, and the interpolated mean
        there is added.
        """
        model, z = self.model, drawn.values
        last = slice(model.n_values - z.shape[1], None)
        if sharing := self.sharing:
            means = sharing.guesses.weights[batch.numbers] @ sharing.means[:, last]
            if scales := sharing.scales:
                z = z / scales(batch.values)[last] + means
                z *= [scales(self.values(number))[last] for number in batch.numbers]
            else:
                z += means
        return split_by_term(model.coefficients if last.start else model.terms, z)


def latent_draws(memo: LaplaceMemo, posterior: xr.Dataset, seed: int) -> LatentDraws:
    """Return on-demand draws of the latent field for the hyperparameter draws in `posterior`.

    `memo` computes the model's Laplace approximations. Raise ValueError if the draws lack a
    hyperparameter, or hold a field from another mesh or other knots.
    """
    model = memo.plan.model
    for term in model.terms:
        if term.field and term.name in posterior:
            digests.check(posterior[term.name], term.field)
    hyperparameters = model.hyperparameters.draws_in(posterior)
    return LatentDraws(memo, hyperparameters, number_of_draws(posterior), seed)


def number_of_draws(posterior: xr.Dataset) -> int:
    """Return the total number of draws in all the chains of a posterior."""
    return posterior.sizes["chain"] * posterior.sizes["draw"]


def coefficient_distribution(
    posterior: CorrectedPosterior, with_mean: bool = True
) -> np.ndarray | None:
    """Return the fixed effects' Gaussian posterior as a matrix [mean, square root of covariance].

    The mean is replaced by zeros unless `with_mean` is true. Return None if that posterior may be
    far from Gaussian: under complete separation, if the draws follow curved sums, or if skewness
    shifts a linear predictor too far.
    """
    if len(posterior.bent_sums):
        return None
    if posterior.separated is not None or posterior.overshoot.max() > LONGEST_SHIFT:
        return None
    root = posterior.mode.posterior.root
    return np.column_stack(
        [posterior.centre.coefficients if with_mean else np.zeros(len(root)), root]
    )
