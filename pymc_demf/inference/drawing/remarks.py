"""Messages that name the latent values whose posterior is far from Gaussian."""

import warnings
from collections import Counter
from collections.abc import Mapping
from typing import Literal, TypeAlias

import numpy as np

from pymc_demf.gmrf.laplace.corrected import LONGEST_SHIFT, CorrectedPosterior
from pymc_demf.inference.analysis.description import LatentGaussianModel
from pymc_demf.inference.analysis.terms import element_name
from pymc_demf.results.progress import log

Remarks: TypeAlias = Mapping[tuple[Literal["separated", "unreliable"], str], int]
"""Elements such as "level[2]" that are separated or unreliable, each with its count of draws."""

# Beyond this many sds, even the damped skewness correction is off by about a quarter of an sd.
_UNRELIABLE_SHIFT = 1.5 * LONGEST_SHIFT
_SHARE_OF_DRAWS, _SHOWN = 0.25, 5


def remarks_on(model: LatentGaussianModel, posterior: CorrectedPosterior) -> Remarks:
    """Return {(reason, name): 1} for latent values whose `posterior` is far from Gaussian.

    The reason is "separated" for fixed effects with complete separation. It is "unreliable" for the
    value whose mean is shifted furthest for skewness, if that shift is too long to trust.
    """
    remarks: dict[tuple[Literal["separated", "unreliable"], str], int] = {}
    prior, first = posterior.mode.posterior.prior, model.design.n_columns
    if posterior.separated is not None:
        sizes = posterior.separated.directions * np.abs(prior.covariates).max(axis=0)[:, None]
        remarks |= {("separated", element_name(model.coefficients, x)): 1 for x in sizes.T}
    if posterior.overshoot.max() > _UNRELIABLE_SHIFT:
        row, z = posterior.overshoot.argmax(), np.zeros(model.n_values)
        own = model.design.rows == row
        z[model.design.columns[own]] = prior.entries[own]
        z[first:] = prior.covariates[row] * (not own.any())
        remarks["unreliable", element_name(model.terms, z)] = 1
    return remarks


def report(remarks: Remarks, count: int) -> None:
    """Log the fixed effects with complete separation, and warn of very skewed latent values.

    `remarks` maps ("separated" or "unreliable", a value's name) to the number of draws affected,
    out of `count` in all. Problems that affect few draws are not shown.
    """
    separated = [
        name for (kind, name), n in remarks.items() if kind == "separated" and n > count / 2
    ]
    unreliable = Counter({name: n for (kind, name), n in remarks.items() if kind == "unreliable"})
    if separated:
        log.info(
            f"The data say little about {_listed(separated)}, or bound them on one side only "
            "(complete separation). They were drawn from their exact, skewed posterior, which "
            "depends strongly on their prior. Any brackets hold positions from 0, and not labels."
        )
    if unreliable.total() > _SHARE_OF_DRAWS * count:
        warnings.warn(
            f"Around {_listed([name for name, _ in unreliable.most_common()])} the posterior is "
            f"far from Gaussian in {unreliable.total() / count:.0%} of the draws, as happens "
            "where the data are all zeros or all ones and the field's sd is large, or where few "
            "data inform both a mean and a noise sd. Its mean and spread there are in doubt. Use "
            "a tighter prior on sigma, or MCMC on the full model.",
            UserWarning,
            stacklevel=6,
        )


def _listed(names: list[str]) -> str:
    """Return the first few `names` joined by commas, followed by the number of any others."""
    more = f" and {len(names) - _SHOWN} more" if len(names) > _SHOWN else ""
    return ", ".join(names[:_SHOWN]) + more
