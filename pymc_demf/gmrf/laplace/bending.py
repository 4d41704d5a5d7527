"""A correction of Gaussian draws for the curvature of long sums, such as an area's expected count.

The data inform a sum, whereas the Gaussian approximation constrains only its linearisation. With
large counts, the sum itself would then vary several times too much between draws. So each draw
takes one Gauss-Newton step against its own excess over the linearisation.
"""

import numpy as np

from pymc_demf.gmrf.laplace.local import Coordinates
from pymc_demf.gmrf.solvers.curvature.matrices import CoupledCurvature
from pymc_demf.gmrf.solvers.posterior import Posterior, Solution

# A smaller mean excess than this, in sds of the linearisation, widens a sum's sd by under 1%.
_LEAST_EXCESS = 0.1
# The step is reliable if the sum's slope changes by less than this share over one sd. For a count,
# that means more than 16 cases.
_MOST_BEND = 0.25


def sums_to_bend(posterior: Posterior, coordinates: Coordinates) -> np.ndarray:
    """Return the indices, among the likelihood's arguments, of the long sums that need the step.

    Each must be curved, and be determined closely by its own data in `posterior`. `coordinates`
    holds the sums' sds and mean excesses.
    """
    if (paths := coordinates.paths) is None:
        return np.zeros(0, int)
    count = len(posterior.prior.offset)
    sd = coordinates.sd[count:]
    # This is the share of a sum's precision that comes from its data, if they inform it alone.
    leverage = posterior.curvature.values[count : len(coordinates.sd)] * sd**2
    curved, tight = (
        np.abs(paths.offsets) > _LEAST_EXCESS * sd,
        np.abs(paths.bends) * sd < _MOST_BEND,
    )
    return count + np.flatnonzero(curved & tight & (leverage > 0) & (leverage < 1.5))


def bent(
    deviations: Solution, posterior: Posterior, coordinates: Coordinates, sums: np.ndarray
) -> Solution:
    """Return Gaussian `deviations` from the `posterior` mean, moved to suit some long `sums`.

    `sums` indexes the likelihood's arguments, and `coordinates` holds their means.
    """
    curvature, paths, count = posterior.curvature, coordinates.paths, len(deviations.rows)
    assert isinstance(curvature, CoupledCurvature)
    assert paths is not None
    excess = np.zeros((len(coordinates.centre), deviations.rows.shape[1]))
    with np.errstate(all="ignore"):
        for own, deviation in zip(excess.T, deviations.rows.T, strict=True):
            own[sums] = paths.excess(deviation + coordinates.shift[:count])[sums - count]
    tilts = curvature.to_predictors(curvature.arguments_times(excess))
    return deviations.plus(posterior.solve(np.negative(tilts, out=tilts)))
