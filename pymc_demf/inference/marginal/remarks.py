"""Telling users, by name and index, where the posterior of the terms is not Gaussian."""

import warnings
from collections import Counter
from collections.abc import Mapping
from typing import Literal, TypeAlias

import numpy as np

from pymc_demf.gmrf.laplace.corrected import LONGEST_SHIFT, CorrectedPosterior
from pymc_demf.inference.analysis.description import LatentGaussianModel
from pymc_demf.inference.analysis.terms import element_name
from pymc_demf.results.progress import log

Remarks: TypeAlias = Mapping[tuple[Literal["skewed", "doubted"], str], int]
"""Elements such as "level[2]" that were drawn exactly, or are in doubt; and in how many draws."""

# Beyond this many sds, even the shortened shift is off by about a quarter of an sd.
_DOUBTED_SHIFT = 1.5 * LONGEST_SHIFT
_SHARE_OF_DRAWS, _SHOWN = 0.25, 5


def remarks_on(model: LatentGaussianModel, posterior: CorrectedPosterior) -> Remarks:
    """Those of one draw from this posterior."""
    remarks: dict[tuple[Literal["skewed", "doubted"], str], int] = {}
    prior, first = posterior.mode.posterior.prior, model.design.n_columns
    if posterior.separated is not None:
        sizes = posterior.separated.directions * np.abs(prior.covariates).max(axis=0)[:, None]
        remarks |= {("skewed", element_name(model.coefficients, x)): 1 for x in sizes.T}
    if posterior.overshoot.max() > _DOUBTED_SHIFT:
        row, z = posterior.overshoot.argmax(), np.zeros(model.n_values)
        own = model.design.rows == row
        z[model.design.columns[own]] = prior.entries[own]
        z[first:] = prior.covariates[row] * (not own.any())
        remarks["doubted", element_name(model.terms, z)] = 1
    return remarks


def report(remarks: Remarks, count: int) -> None:
    """Log the levels that were drawn exactly, and warn if many of `count` draws are in doubt."""
    skewed = [name for (kind, name), n in remarks.items() if kind == "skewed" and n > count / 2]
    doubted = Counter({name: n for (kind, name), n in remarks.items() if kind == "doubted"})
    if skewed:
        log.info(
            f"The data say little about {_listed(skewed)}, or bound them on one side only. They "
            "were drawn from their exact, skewed posterior, in which the prior counts for much."
        )
    if doubted.total() > _SHARE_OF_DRAWS * count:
        warnings.warn(
            f"Around {_listed([name for name, _ in doubted.most_common()])} the posterior is far "
            f"from Gaussian in {doubted.total() / count:.0%} of the draws, as happens where the "
            "data are all zeros or all ones and the field's sd is large. Its mean and spread there "
            "are in doubt. Use a tighter prior on sigma, or MCMC on the full model.",
            UserWarning,
            stacklevel=6,
        )


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _SHOWN} more" if len(names) > _SHOWN else ""
    return ", ".join(names[:_SHOWN]) + more
