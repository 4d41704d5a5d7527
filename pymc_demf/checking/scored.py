"""The observations on which a fit is scored, and the check that rival fits share them."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pymc_demf.checking.hurdles import Hurdle
from pymc_demf.checking.observations import Observations
from pymc_demf.checking.response import Response
from pymc_demf.checks import name_rows
from pymc_demf.inference.analysis.likelihood.observed import observed_data


class Scored(NamedTuple):
    """What a fit is scored on: one observed variable, or both parts of a hurdle together."""

    subject: Response | Hurdle
    values: np.ndarray  # flattened; a hurdle's are its amounts, with zeros for the absences
    n_densities: int
    is_discrete: bool  # whether the densities are probabilities

    @classmethod
    def of(cls, observations: Observations, var_name: str | None) -> "Scored":
        """Return the variable `var_name`, or by default the only variable or hurdle."""
        flat, hurdle = observations.model.likelihood.graph.flat, observations.hurdle
        if (
            not (hurdle or var_name)
            and len(names := observed_data(observations.model.likelihood.graph)) > 1
        ):
            raise ValueError(
                f"`var_name` must be one of {list(map(flat.display_name, names))}, since they are "
                "not the parts of a hurdle. Those would be flags and positive amounts: for the log "
                "of an amount, observe the amount with pm.LogNormal."
            )
        subject = hurdle if hurdle and not var_name else Response(observations.model, var_name)
        if isinstance(subject, Response):
            name, values = subject.name, subject.observed
            count = observations.positions[name].size
        else:
            name, count = subject.amount, observations.positions[subject.presence].size
            values = np.zeros(count)
            values[subject.rows] = flat.example(flat.observed[name])
        return cls(subject, values, count, not flat.nodes[name].dtype.startswith("float"))

    def of_subject(self, logps: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the subject's log-densities, given those of each observed variable by name."""
        subject = self.subject
        return subject.together(logps) if isinstance(subject, Hurdle) else logps[subject.name]


def require_same_observations(fits: Mapping[str, Scored]) -> None:
    """Raise ValueError unless all the named `fits` have densities of the same observations.

    Warn if they hold them in different orders, or if some give probabilities and others densities.
    """
    (name, first), *others = fits.items()
    for other_name, other in others:
        both, a, b = f"`fits` {name!r} and {other_name!r}", first.values, other.values
        if len(a) != len(b) or not np.allclose(np.sort(a), np.sort(b), 1e-6, 0):
            difference = (
                f"{len(a):,} and {len(b):,} values"
                if len(a) != len(b)
                else f"other values in {name_rows(~np.isclose(a, b, 1e-6, 0))}"
            )
            raise ValueError(
                f"{both} have different observations, with {difference}, so their scores cannot be "
                "compared. Observe the same rows in the same units: for the log of a response, use "
                "pm.LogNormal. Or score them in separate calls."
            )
        if first.n_densities != other.n_densities:
            raise ValueError(
                f"{both} divide the same values into {first.n_densities:,} and "
                f"{other.n_densities:,} observations, so their scores cannot be compared. Give "
                "both a multivariate distribution, or score them in separate calls."
            )
        if not np.allclose(a, b, 1e-6, 0):
            warnings.warn(
                f"{both} observe the same values in different orders. They are taken to be the "
                "same observations.",
                stacklevel=3,
            )
        if first.is_discrete != other.is_discrete:
            warnings.warn(
                f"Of {both}, one gives probabilities and the other densities, so DIC, WAIC, LPO "
                "and LCPO do not compare them. Use CRPS.",
                stacklevel=3,
            )
