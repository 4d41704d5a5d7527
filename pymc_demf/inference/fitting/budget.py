"""The memory that a fit holds beside its factorisations, which its plan must leave free."""

from pymc_demf.inference.analysis.description import MANY_HYPERPARAMETERS
from pymc_demf.inference.drawing.completion import stored_bytes
from pymc_demf.inference.marginal.information import BYTES_PER_VALUE, has_information
from pymc_demf.inference.marginal.plan import Plan


def held_by_fit(draws: int, field_memory: float, plan: Plan) -> float:
    """Return the bytes that a fit with this many `draws` needs beside its matrix factorisations.

    They cover the interpolant of the hyperparameters' posterior, the latent means and modes at its
    design points, and the draws, stored or in progress. Fields are stored only if they fit in
    `field_memory` bytes. `plan` gives the model's size and the number of threads.
    """
    model, size = plan.model, plan.model.hyperparameters.size
    points = min(1 + (6 if model.is_quadratic else 14) * size, 250)
    modes = 0 if model.is_quadratic else 32 * model.n_rows * min(points, plan.max_saved_modes)
    design = 16 * points * model.n_values + modes
    surrogate = 32 * (points * (min(size, MANY_HYPERPARAMETERS) + 1)) ** 2 + 3e5 * points
    other_terms = 8 * draws * (model.n_values - model.n_field_values)
    block = min(plan.block_bytes, 32 * draws * (model.n_values + model.n_rows))
    drawing = design + surrogate + other_terms + (0.5 + plan.threads) * block
    # The search for the hyperparameters' mode is over before the draws begin.
    search = BYTES_PER_VALUE * size * (model.n_rows + model.n_values) * has_information(plan)
    return stored_bytes(model, draws, field_memory) + max(search, drawing)
