"""A cache of the result for the points and times that an Op was last called with."""

from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from pymc_demf.checks import finite_array

Answer = TypeVar("Answer")


class LocationCache(Generic[Answer]):
    """A wrapper of a function of points and elapsed times, which reruns it only when they change.

    `cached` holds the latest points, times and result, or None before the first call.
    """

    def __init__(self, function: Callable[[np.ndarray, np.ndarray], Answer]) -> None:
        self._function = function
        self.cached: tuple[np.ndarray, np.ndarray, Answer] | None = None

    def __call__(self, points: np.ndarray, elapsed: np.ndarray) -> Answer:
        cached = self.cached  # read once, since another thread may replace it
        if cached is None or not (
            np.array_equal(points, cached[0]) and np.array_equal(elapsed, cached[1])
        ):
            answer = self._function(points, finite_array(elapsed, "times"))
            self.cached = cached = points.copy(), elapsed.copy(), answer
        return cached[2]
