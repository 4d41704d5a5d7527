"""Sharing out a fit's memory, and deciding where its evaluations run."""

from pymc_demf.checks import positive
from pymc_demf.inference.fitting.explore import MANY_PARAMETERS, most_points
from pymc_demf.inference.marginal.cache import mode_bytes
from pymc_demf.inference.marginal.information import BYTES_PER_VALUE, has_information
from pymc_demf.inference.marginal.likelihood import MarginalLikelihood
from pymc_demf.parallel.runners import Cluster


def read_field_memory(field_memory: float, limit: float | None) -> float:
    """The argument, checked. Stored draws get no more than a quarter of a `limit`."""
    field_memory = positive(field_memory, "field_memory", or_zero=True)
    return min(field_memory, limit / 4) if limit else field_memory


def arrange(
    marginal: MarginalLikelihood, draws: int, stored: float, cluster: Cluster | None
) -> int:
    """Choose the solvers and their place, and return how many evaluations to run at once here."""
    held = stored + held_for_draws(marginal, draws, 1)
    try:
        split = cluster is not None and marginal.split_over(cluster)
    except MemoryError:
        marginal.make_room(held)
        raise
    if not split:
        marginal.make_room(held)
    threads = marginal.useful_threads(held)
    return min(threads, marginal.useful_threads(stored + held_for_draws(marginal, draws, threads)))


def held_for_draws(marginal: MarginalLikelihood, draws: int, threads: int) -> float:
    """The bytes of the landmarks, the surrogate, other terms' draws and blocks in flight."""
    model, size = marginal.model, marginal.model.hyperparameters.size
    points = min(most_points(marginal), 1 + 14 * size, 250)
    modes = 0 if marginal.is_exact else min(32 * model.n_rows * points, 2 * mode_bytes(marginal))
    block = min(marginal.block_bytes, 32 * draws * (model.n_values + model.n_rows))
    surrogate = 32 * (points * (min(size, MANY_PARAMETERS) + 1)) ** 2 + 3e5 * points
    others = 8 * draws * (model.n_values - model.n_field_values)
    # The search is over before the draws begin.
    search = BYTES_PER_VALUE * size * (model.n_rows + model.n_values) * has_information(marginal)
    landmarks = 16 * points * model.n_values + modes
    return max(search, landmarks + surrogate + others + (0.5 + threads) * block)
