"""What was learnt of the latent modes while weighing points, kept for drawing from them."""

import numpy as np

from pymc_demf.aliases import Values
from pymc_demf.inference.marginal.likelihood import CachedMode, MarginalLikelihood, key_of


def mode_bytes(marginal: MarginalLikelihood) -> float:
    """The budget of a `ModeCache`."""
    return 4 * marginal.block_bytes


class ModeCache:
    """Modes by the parameters' values, within a budget of memory; and the coefficients' laws."""

    def __init__(self, marginal: MarginalLikelihood) -> None:
        self._capacity = mode_bytes(marginal) / (16 * marginal.model.n_rows)
        self._modes: dict[bytes, CachedMode] = {}
        self._laws: dict[bytes, np.ndarray] = {}

    @property
    def has_room(self) -> bool:
        """Whether another mode would be kept."""
        return len(self._modes) < self._capacity

    def keep(self, values: Values, mode: CachedMode | None, law: np.ndarray | None = None) -> None:
        """Keep whichever are given of a mode and of its `coefficient_law`."""
        if mode is not None and self.has_room:
            self._modes[key_of(values)] = mode
        if law is not None:
            self._laws[key_of(values)] = np.asarray(law)

    def mode(self, values: Values) -> CachedMode | None:
        return self._modes.get(key_of(values))

    def law(self, values: Values) -> np.ndarray | None:
        return self._laws.get(key_of(values))
