"""The costly evaluations of a fit: each is done once, by any worker, and recorded."""

from collections.abc import Callable
from itertools import islice
from typing import Any

import numpy as np

from pymc_demf.inference.fitting.checkpoint import Checkpoint
from pymc_demf.inference.fitting.optimise import Peak
from pymc_demf.inference.marginal.latents import Known, coefficient_law, modes_to_keep
from pymc_demf.inference.marginal.posterior import Target
from pymc_demf.parallel.workers import Map
from pymc_demf.results.progress import Steps

_MOST_RECORDED_COEFFICIENTS = 100


def _gradient(target: Target, task: Any) -> tuple[dict[str, Any], None]:
    value, gradient = target.logp_and_gradient(*task)
    failure = "" if np.isfinite(value) else target.failure
    return {"logp": value, "gradient": gradient, "failure": failure}, None


def _density(target: Target, task: Any) -> tuple[dict[str, Any], Any]:
    """The density with Laplace's error taken out, and what the draws can reuse of the mode."""
    (x, start, keep_mode), integral = task, target.integral
    if not np.isfinite(value := target.logp(x, start)):
        return {"logp": value, "failure": target.failure}, None
    values = target.values(x)
    mode, correction = integral.mode(values), integral.correction(values)
    if not np.isfinite(correction):
        return {"logp": -np.inf, "failure": "the likelihood vanishes around the field's mode"}, None
    record: dict[str, Any] = {"logp": value + correction, "correction": correction}
    if len(mode.posterior.root) <= _MOST_RECORDED_COEFFICIENTS:
        record["coefficients"] = coefficient_law(integral, values, mode)
    return record, (mode.eta, mode.skew) if keep_mode and mode.is_worth_keeping else None


class Evaluations:
    """The target at several points at once. `failure` says why it was last −inf."""

    def __init__(self, target: Target, spread: Map, checkpoint: Checkpoint, steps: Steps) -> None:
        self._target, self._spread, self._checkpoint = target, spread, checkpoint
        self._steps, self.failure = steps, ""
        self._modes: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def _records(
        self, kind: str, function: Any, points: np.ndarray, task: Callable[[np.ndarray], Any]
    ) -> list[Any]:
        missing = {x.tobytes(): x for x in points if self._checkpoint.get(kind, x) is None}
        self._steps.advance(len(points) - len(missing))
        tasks = map(task, missing.values())
        # A lone point stays here, where the search for the field's mode can start from the last.
        found = (
            self._spread(function, tasks)
            if len(missing) > 1
            else (function(self._target, each) for each in tasks)
        )
        for x, (record, mode) in zip(missing.values(), found, strict=True):
            self._checkpoint.add(kind, x, record)
            if mode and self._has_room():
                self._modes[x.tobytes()] = mode
            self._steps.advance()
        records: list[Any] = [self._checkpoint.get(kind, x) for x in points]
        self.failure = next(filter(None, (x.get("failure") for x in records[::-1])), self.failure)
        return records

    def _has_room(self) -> bool:
        return len(self._modes) < modes_to_keep(self._target.integral)

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The plain Laplace value at each point, and its gradient."""
        start = self._target.integral.latest_eta
        records = self._records("gradient", _gradient, points, lambda x: (x, start))
        values, gradients = ([x[key] for x in records] for key in ("logp", "gradient"))
        return np.array(values), np.reshape(gradients, points.shape)

    def densities(self, peak: Peak, points: np.ndarray) -> np.ndarray:
        """The corrected value at each point."""
        guess = self._guess(peak)
        records = self._records(
            "density", _density, points, lambda x: (x, guess(x), self._has_room())
        )
        return np.array([x["logp"] for x in records])

    def _guess(self, peak: Peak) -> Callable[[np.ndarray], Any]:
        """The predictors at the mode, linear in x through the first points that were weighed."""
        first = dict(islice(self._modes.items(), 4 * len(peak.mode) + 2))
        if len(first) <= len(peak.mode):
            latest = self._target.integral.latest_eta
            return lambda x: latest

        def terms(x: np.ndarray) -> np.ndarray:
            return np.append(1, np.linalg.solve(peak.root, x - peak.mode))

        inverse = np.linalg.pinv([terms(np.frombuffer(key)) for key in first])
        slopes = inverse @ [eta for eta, _ in first.values()]
        return lambda x: terms(x) @ slopes

    def _weighed(self, x: np.ndarray) -> Any:
        return self._checkpoint.get("density", x)

    def correction(self, x: np.ndarray) -> float:
        return self._weighed(x)["correction"]

    def known(self, x: np.ndarray) -> Known:
        eta, skew = self._modes.get(x.tobytes(), (None, None))
        return Known(eta, skew, self._weighed(x).get("coefficients"))
