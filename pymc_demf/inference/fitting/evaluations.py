"""The costly evaluations of a fit: each is done once, by any worker, and recorded."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_demf.gmrf.laplace.corrected import CorrectedPosterior
from pymc_demf.gmrf.laplace.mode import TOLERANCE
from pymc_demf.inference.fitting.checkpoint import Checkpoint, Record
from pymc_demf.inference.fitting.optimise import Peak
from pymc_demf.inference.marginal.cache import ModeCache
from pymc_demf.inference.marginal.information import average_information, has_information
from pymc_demf.inference.marginal.latents import coefficient_law
from pymc_demf.inference.marginal.likelihood import CachedMode
from pymc_demf.inference.marginal.posterior import MarginalPosterior
from pymc_demf.inference.marginal.sharing import Landmark
from pymc_demf.inference.surrogate.density import DesignEvaluations
from pymc_demf.linalg.threads import with_spare_core
from pymc_demf.parallel.workers import Workers
from pymc_demf.results.progress import Progress

_MOST_RECORDED_COEFFICIENTS = 100
# A surrogate needs values to about 0.001, and so no more than this of `find_mode`.
_ROUGH = 1e-7
# Gradients that are 0.001 sd apart give a curvature that is right to 0.1%.
_FOR_DIFFERENCES = 1e-12


class _Task(NamedTuple):
    x: np.ndarray
    eta: np.ndarray | None  # a guess of the predictors at the latent mode
    keep_mode: bool


_Outcome = tuple[Record, Landmark | None]


class CannotStart(RuntimeError):
    """The density cannot be computed at the initial values."""


class HigherPoint(Exception):
    """The Laplace approximation is higher at `x` than at what was taken for its peak."""

    def __init__(self, x: np.ndarray) -> None:
        self.x = x


def _gradient(posterior: MarginalPosterior, task: _Task) -> _Outcome:
    return posterior.evaluate(task.x, True, task.eta, _FOR_DIFFERENCES)._asdict(), None


def _density(posterior: MarginalPosterior, task: _Task) -> _Outcome:
    """The density with Laplace's error taken out, and what the draws can reuse of the mode."""
    record, latent = _corrected(posterior, task, with_gradient=False)
    if latent is None:
        return record, None
    with posterior.marginal.threads():
        law = coefficient_law(latent)
    record = {"logp": record["logp"] + record["correction"], "correction": record["correction"]}
    if law is not None and len(law) <= _MOST_RECORDED_COEFFICIENTS:
        record["deviations"] = law
    return record, Landmark(np.empty(0), CachedMode.of(latent) if task.keep_mode else None)


def _point(posterior: MarginalPosterior, task: _Task) -> _Outcome:
    """The Laplace value, its gradient and its correction; and the terms' centre."""
    record, latent = _corrected(posterior, task, with_gradient=True, tolerance=_ROUGH)
    if latent is None:
        return record, None
    with posterior.marginal.threads():
        [centre] = latent.mode.posterior.latent(latent.centre)
    return record, Landmark(centre, CachedMode.of(latent) if task.keep_mode else None)


def _corrected(
    posterior: MarginalPosterior, task: _Task, with_gradient: bool, tolerance: float = TOLERANCE
) -> tuple[Record, CorrectedPosterior | None]:
    logp, gradient, failure = posterior.evaluate(task.x, with_gradient, task.eta, tolerance)
    if failure:
        return {"logp": -np.inf, "failure": failure}, None
    with posterior.marginal.threads():
        latent = posterior.marginal.corrected(posterior.hyperprior.values(task.x))
        correction = latent.correction()
    if not np.isfinite(correction):
        return {"logp": -np.inf, "failure": "the likelihood vanishes around the field's mode"}, None
    return {"logp": logp, "gradient": gradient, "correction": correction}, latent


class Evaluations:
    """The marginal posterior at several points at once.

    Attributes
    ----------
    failure : why it was last −inf
    cache : the modes that were met on the way
    ceiling : a Laplace value above this raises `HigherPoint`
    """

    def __init__(
        self, workers: Workers[MarginalPosterior], checkpoint: Checkpoint, progress: Progress
    ) -> None:
        self._posterior, self._workers = workers.shared, workers
        self._marginal, self._hyperprior = workers.shared.marginal, workers.shared.hyperprior
        self._checkpoint, self._progress = checkpoint, progress
        self.failure, self.cache = "", ModeCache(self._marginal)
        self.ceiling = np.inf
        self._with_modes: list[np.ndarray] = []
        self._landmarks: dict[bytes, Landmark] = {}
        progress.stage("Finding the mode")
        self._begin()

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The plain Laplace value at each point, and its gradient."""
        eta = self._marginal.latest_eta
        records = self._records("gradient", _gradient, points, lambda x: eta)
        values, gradients = ([x[key] for x in records] for key in ("logp", "gradient"))
        return np.array(values), np.reshape(gradients, points.shape)

    @property
    def can_score(self) -> bool:
        """Whether to use `information`. A checkpoint that was begun without goes on without."""
        begun_without = self._checkpoint.count("gradient") > 1 and not self._checkpoint.count(
            "information"
        )
        all_logs = bool(self._hyperprior.bounded.all())
        return all_logs and has_information(self._marginal) and not begun_without

    def information(self, x: np.ndarray) -> np.ndarray:
        """A guess of the curvature. It is cheap at the last of the `gradients`."""
        if ("information", x) not in self._checkpoint:
            logp = self._checkpoint["gradient", x]["logp"]
            matrix = average_information(self._posterior, x)
            self._checkpoint.add("information", x, {"logp": logp, "matrix": matrix})
        return np.reshape(self._checkpoint["information", x]["matrix"], (len(x), len(x)))

    def densities(self, peak: Peak, points: np.ndarray) -> np.ndarray:
        """The corrected value at each point."""
        records = self._records("density", _density, points, self._guess(peak))
        plain = [
            x["logp"] - x["correction"] if abs(x.get("correction", np.inf)) < 1e6 else -np.inf
            for x in records
        ]
        self._require_below_ceiling(points, np.array(plain))
        return np.array([x["logp"] for x in records])

    def known(self, peak: Peak, points: np.ndarray) -> DesignEvaluations:
        """All that a surrogate is made from."""
        records = self._records("point", _point, points, self._guess(peak))
        logp, gradients, corrections = (
            np.array([x.get(key, blank) for x in records])
            for key, blank in (("logp", 0), ("gradient", 0 * peak.mode), ("correction", 0))
        )
        self._require_below_ceiling(points, logp)
        return DesignEvaluations(points, logp, gradients, corrections)

    def landmarks(self, points: np.ndarray) -> list[Landmark]:
        """Those at points that are `known`. A checkpoint does not hold them."""
        missing = [x for x in points if x.tobytes() not in self._landmarks]
        tasks = (_Task(x, None, self.cache.has_room) for x in missing)
        for x, (_, landmark) in zip(missing, self._workers.map(_point, tasks), strict=True):
            self._keep(x, landmark)
        return [self._landmarks[x.tobytes()] for x in points]

    def _require_below_ceiling(self, points: np.ndarray, heights: np.ndarray) -> None:
        if np.max(heights) > self.ceiling:
            raise HigherPoint(points[np.argmax(heights)])

    def _keep(self, x: np.ndarray, landmark: Landmark | None) -> None:
        if landmark and len(landmark.centre):
            self._landmarks[x.tobytes()] = landmark
        if landmark and landmark.mode and self.cache.has_room:
            self.cache.keep(self._hyperprior.values(x), landmark.mode)
            self._with_modes.append(x)

    def correction(self, x: np.ndarray) -> float:
        """What `densities` added to the Laplace value at this point."""
        return self._checkpoint["density", x]["correction"]

    def _begin(self) -> None:
        """Evaluate the start, by which a checkpoint knows its model."""
        start = self._hyperprior.start
        logp, gradient, failure = self._posterior.evaluate(start)
        if failure:
            faulty = self._marginal.model.faulty_rows(self._hyperprior.values(start))
            raise CannotStart(
                f"`fit` cannot start: at the initial values, {faulty or failure}. The likelihood "
                "must be smooth in the field. Check the data, the covariates and the link "
                "function, set `initval` on the parameters, or use pm.sample()."
            )
        self._checkpoint.begin(self._hyperprior.labels.tolist(), np.hstack([logp, start, gradient]))
        if ("gradient", start) not in self._checkpoint:
            self._checkpoint.add("gradient", start, {"logp": logp, "gradient": gradient})

    def _records(
        self,
        kind: str,
        function: Callable[[MarginalPosterior, _Task], _Outcome],
        points: np.ndarray,
        guess: Callable[[np.ndarray], np.ndarray | None],
    ) -> list[Record]:
        missing = {x.tobytes(): x for x in points if (kind, x) not in self._checkpoint}
        self._progress.advance(len(points) - len(missing))
        tasks = (_Task(x, guess(x), self.cache.has_room) for x in missing.values())
        # A lone point stays here, where the search for the field's mode can start from the last.
        workers = self._workers if len(missing) > 1 else Workers(self._posterior)
        with with_spare_core(self._workers.here):
            for x, (record, landmark) in zip(
                missing.values(), workers.map(function, tasks), strict=True
            ):
                self._checkpoint.add(kind, x, record)
                self._keep(x, landmark)
                self._progress.advance()
        records = [self._checkpoint[kind, x] for x in points]
        for x, record in zip(points, records, strict=True):
            self.failure = record.get("failure") or self.failure
            if len(law := record.get("deviations", ())):
                self.cache.keep(self._hyperprior.values(x), None, law)
        return records

    def _guess(self, peak: Peak) -> Callable[[np.ndarray], np.ndarray | None]:
        """The predictors at the mode, linear in x through the first points that were weighed."""
        first = self._with_modes[: 4 * len(peak.mode) + 2]
        if len(first) <= len(peak.mode):
            latest = self._marginal.latest_eta
            return lambda x: latest

        def basis(x: np.ndarray) -> np.ndarray:
            return np.append(1, np.linalg.solve(peak.root, x - peak.mode))

        modes = filter(None, (self.cache.mode(self._hyperprior.values(x)) for x in first))
        slopes = np.linalg.pinv([basis(x) for x in first]) @ np.array([x.eta for x in modes])
        return lambda x: basis(x) @ slopes
