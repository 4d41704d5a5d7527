"""The store of a fit's evaluations of the marginal posterior, each of which is computed once."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_demf.gmrf.laplace.mode import TOLERANCE, LaplaceError
from pymc_demf.inference.drawing.latents import SavedPosterior, coefficient_distribution
from pymc_demf.inference.fitting.exploration.checkpoint import Checkpoint, Record
from pymc_demf.inference.fitting.exploration.optimise import PosteriorMode
from pymc_demf.inference.marginal.information import average_information, has_information
from pymc_demf.inference.marginal.laplace import LaplaceApproximation, SavedMode
from pymc_demf.inference.marginal.posterior import Evaluation, MarginalPosterior
from pymc_demf.inference.surrogate.density import DesignEvaluations
from pymc_demf.linalg.threads import with_spare_core
from pymc_demf.parallel.workers import Workers

_MAX_RECORDED_COEFFICIENTS = 100
# A surrogate needs values to about 0.001, and so only this tolerance for the conditional mode.
_FOR_SURROGATE = 1e-7
# With this one, gradients that are 0.03 sd apart give a curvature that is right to 0.1%.
_FOR_DIFFERENCES = 1e-9
# Evaluations beyond about so many sds from the mode may belong to another one.
_FAR = 8.0


class _Kind(NamedTuple):
    """A purpose for which the marginal posterior is evaluated, and what that needs."""

    name: str  # in the checkpoint file
    with_gradient: bool
    tolerance: float  # for the conditional mode


_OPTIMISER = _Kind("gradient", True, _FOR_DIFFERENCES)
_IMPORTANCE = _Kind("density", False, TOLERANCE)
_DESIGN = _Kind("point", True, _FOR_SURROGATE)


class _Task(NamedTuple):
    """A request to evaluate the marginal posterior at the unconstrained hyperparameters `x`."""

    kind: _Kind
    x: np.ndarray
    start: np.ndarray | None  # the linear predictors from which to search for the conditional mode
    save_mode: bool


class _Outcome(NamedTuple):
    """What is kept of one evaluation: its checkpoint record, and arrays too large for that."""

    record: Record
    mode: SavedMode | None = None
    mean: np.ndarray | None = None  # of all the latent values


class Evaluations:
    """The store of everything that has been computed about the hyperparameters' posterior.

    Its methods return values at rows of unconstrained points. Those that are not yet stored are
    computed on the `workers` and recorded in the `checkpoint`. Where the Laplace approximation
    fails the value is −inf, and no error is raised. `advance` is told how many points are done, and
    `latest` is an approximation that the caller has already computed.

    Attributes
    ----------
    posterior : the marginal posterior that is evaluated
    failure : the reason for the most recent value of −inf, if any
    """

    def __init__(
        self,
        workers: Workers[MarginalPosterior],
        checkpoint: Checkpoint,
        advance: Callable[[int], None],
        latest: LaplaceApproximation | None = None,
    ) -> None:
        self.posterior, self.failure = workers.shared, ""
        self._workers, self._checkpoint, self._advance = workers, checkpoint, advance
        # These are keyed by the bytes of the point.
        self._modes: dict[bytes, SavedMode] = {}
        self._means: dict[bytes, np.ndarray] = {}
        self._latest, self._start = latest, latest.next_start if latest else None
        # The points with a gradient that have been asked for so far, each with its kind of record.
        # A resumed fit learns of the later ones only as it repeats its steps.
        self._asked = {
            x.tobytes(): (kind, False)
            for kind, x in checkpoint.inherited
            if kind in (_OPTIMISER.name, _DESIGN.name)
        }
        self._inherited = list(self._asked)

    @property
    def best_start(self) -> np.ndarray:
        """The initial hyperparameters, or the highest point that an earlier release recorded."""
        known = self._known(self._inherited)
        return known.x[known.logp.argmax()] if len(known.x) else self.posterior.hyperprior.start

    def known_around(self, mode: PosteriorMode) -> DesignEvaluations:
        """Return the finite evaluations so far that have a gradient and are not far from `mode`.

        The design points come first. Only they have a correction.
        """
        known = self._known(sorted(self._asked, key=lambda key: not self._asked[key][1]))
        z = np.linalg.solve(mode.root, (known.x - mode.point).T)
        return known.where(np.square(z).sum(axis=0) < _FAR**2 + len(z))

    def _known(self, keys: list[bytes]) -> DesignEvaluations:
        """Return the finite evaluations at the points with these bytes, which were asked for."""
        points = np.reshape(list(map(np.frombuffer, keys)), (len(keys), -1 if keys else 0))
        kinds, is_design = [self._asked[x][0] for x in keys], [self._asked[x][1] for x in keys]
        found = _gathered(points, [self._checkpoint[x] for x in zip(kinds, points, strict=True)])
        found = found._replace(corrections=np.where(is_design, found.corrections, np.nan))
        return found.where(np.isfinite(found.logp))

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the hyperparameters' log posterior at each row of `points`, and its gradient.

        Both come from the plain Laplace approximation, with no correction for its error.
        """
        return _gathered(points, self._records(_OPTIMISER, points, self._starts_around(None)))[1:3]

    def densities(self, points: np.ndarray, mode: PosteriorMode) -> tuple[np.ndarray, np.ndarray]:
        """Return the hyperparameters' log posterior at each row of `points`, and a correction.

        The correction estimates the exact value minus its Laplace approximation, and is already
        included in the first result. The hyperparameters' `mode` only helps to choose starting
        values for the latent field.
        """
        records = self._records(_IMPORTANCE, points, self._starts_around(mode))
        logp, corrections = ([x.get(key, 0) for x in records] for key in ("logp", "correction"))
        return np.array(logp), np.array(corrections)

    def design(self, points: np.ndarray, mode: PosteriorMode | None = None) -> DesignEvaluations:
        """Evaluate the hyperparameters' log posterior at the rows of `points`, for interpolation.

        Return the points with the Laplace approximation's values and gradients, and estimates of
        the exact values minus those. The hyperparameters' `mode` only helps to choose starting
        values for the latent field.
        """
        return _gathered(points, self._records(_DESIGN, points, self._starts_around(mode)))

    def simplex(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log posterior and its gradient at the first design: a centre, then corners.

        The centre is evaluated in this thread, where the search has left its factorisation.
        """
        return self.design(points[:1]).joined(self.design(points[1:]))[1:3]

    @property
    def offers_information(self) -> bool:
        """Whether the optimiser may use Fisher scoring with the average information matrix.

        All hyperparameters must be on a log or logit scale.
        """
        logs = self.posterior.hyperprior.is_transformed
        return bool(len(logs) and logs.all()) and has_information(self.posterior.plan)

    def information(self, x: np.ndarray) -> np.ndarray:
        """Return the hyperparameters' average information matrix (as in AI-REML) at the point `x`.

        The gradient at `x` must already be stored. No new factorisation is needed if `x` was the
        last point to be evaluated in this thread.
        """
        if ("information", x) not in self._checkpoint:
            matrix = average_information(self.posterior, x, self.approximation_at(x).mode)
            logp = self._checkpoint["gradient", x]["logp"]
            self._checkpoint.add("information", x, {"logp": logp, "matrix": matrix})
        return np.reshape(self._checkpoint["information", x]["matrix"], (len(x), len(x)))

    def correction(self, x: np.ndarray) -> float:
        """Return the estimate of the exact log posterior minus its Laplace approximation at `x`.

        The hyperparameters `x` must already have been evaluated for importance sampling.
        """
        return self._checkpoint[_IMPORTANCE.name, x].get("correction", 0.0)

    def latent_means(self, points: np.ndarray) -> np.ndarray:
        """Return as rows the latent field's mean given each row of hyperparameters in `points`.

        Means that are not stored, as after resuming from a checkpoint, are computed here.
        """
        missing = [x for x in points if x.tobytes() not in self._means]
        # The central point comes first, so that the workers' searches can start from its mode.
        for some in (missing[:1], missing[1:]):
            for x, outcome in self._compute(_DESIGN, some, lambda x: self._start):
                self._save(x, outcome)
        return np.array([self._means[x.tobytes()] for x in points])

    def saved(self, x: np.ndarray) -> SavedPosterior:
        """Return the latent mode and fixed effects' posterior stored for the hyperparameters `x`.

        Either is None if it was not stored.
        """
        key = _IMPORTANCE.name, x
        coefficients = (
            self._checkpoint[key].get("deviations", ()) if key in self._checkpoint else ()
        )
        return SavedPosterior(
            self._modes.get(x.tobytes()), np.asarray(coefficients) if len(coefficients) else None
        )

    def predictors(self, x: np.ndarray) -> np.ndarray:
        """Return the linear predictors at the latent field's mode given the hyperparameters `x`.

        The posterior density at `x` must be finite.
        """
        return (self._modes.get(x.tobytes()) or self.approximation_at(x).mode).eta

    def take_latest(self) -> LaplaceApproximation | None:
        """Return this thread's last Laplace approximation, if any, and drop the reference to it."""
        latest, self._latest = self._latest, None
        return latest

    def _records(
        self, kind: _Kind, points: np.ndarray, start: Callable[[np.ndarray], np.ndarray | None]
    ) -> list[Record]:
        """Return a dict of the log posterior and related results for each row of `points`.

        Those that the checkpoint lacks are computed and added to it. `kind` says which results are
        wanted, such as the gradient. `start(x)` returns the linear predictors from which to search
        for the latent field's mode given the hyperparameters x.
        """
        missing = {x.tobytes(): x for x in points if (kind.name, x) not in self._checkpoint}
        self._advance(len(points) - len(missing))
        with with_spare_core(self._workers.here):
            for x, outcome in self._compute(kind, list(missing.values()), start):
                self._checkpoint.add(kind.name, x, outcome.record)
                self._save(x, outcome)
                self._advance(1)
        records = [self._checkpoint[kind.name, x] for x in points]
        for x, record in zip(points, records, strict=True):
            self.failure = record.get("failure") or self.failure
            if kind == _DESIGN or (kind == _OPTIMISER and x.tobytes() not in self._asked):
                self._asked[x.tobytes()] = kind.name, kind == _DESIGN
        return records

    def _compute(
        self,
        kind: _Kind,
        points: list[np.ndarray],
        start: Callable[[np.ndarray], np.ndarray | None],
    ) -> Iterator[tuple[np.ndarray, _Outcome]]:
        """Evaluate the hyperparameters' posterior at each point, and yield (point, results).

        `kind` says which results are wanted, such as the gradient. `start(x)` returns the linear
        predictors from which to search for the latent field's mode at x. Several points go to any
        workers; a single one is evaluated in this thread, whose next search can start from it.
        """
        tasks = (_Task(kind, x, start(x), self._can_save_mode) for x in points)
        if len(points) > 1 and self._workers.submit:
            return zip(points, self._workers.map(_on_worker, tasks), strict=True)
        return ((task.x, _summarise(task, self._evaluate_here(task))) for task in tasks)

    def _evaluate_here(self, task: _Task) -> Evaluation:
        """Evaluate the hyperparameters' log posterior at the point `task.x`, in this thread.

        The last Laplace approximation is reused if it was at that point and is accurate enough.
        """
        kind, known = task.kind, self.take_latest()
        if known and not known.serves(self.posterior.hyperprior.values(task.x), kind.tolerance):
            known = None  # Free the old factor before the new one is allocated.
        start = self._start if task.start is None else task.start
        found = self.posterior.evaluate(task.x, kind.with_gradient, start, kind.tolerance, known)
        if found.approximation:
            self._latest, self._start = found.approximation, found.approximation.next_start
        return found

    def approximation_at(self, x: np.ndarray) -> LaplaceApproximation:
        """Return the Laplace approximation at a point `x` whose density is known to be finite."""
        kind = _OPTIMISER._replace(with_gradient=False)
        found = self._evaluate_here(_Task(kind, x, None, False))
        if found.approximation is None:
            raise LaplaceError(found.failure)
        return found.approximation

    @property
    def _can_save_mode(self) -> bool:
        """Whether the memory budget allows one more conditional mode of the latent field."""
        return len(self._modes) < self.posterior.plan.max_saved_modes

    def _save(self, x: np.ndarray, outcome: _Outcome) -> None:
        """Store any latent mean found at the hyperparameters `x`, and the mode if memory allows."""
        if outcome.mean is not None:
            self._means[x.tobytes()] = outcome.mean
        if outcome.mode and self._can_save_mode:
            self._modes[x.tobytes()] = outcome.mode

    def _starts_around(
        self, mode: PosteriorMode | None
    ) -> Callable[[np.ndarray], np.ndarray | None]:
        """Return a function from hyperparameters to a guess of the predictors' conditional mode.

        It is a linear regression of the first few saved conditional modes on the hyperparameters,
        standardised around their own posterior `mode`. If that is unknown or too few are saved, it
        returns the latest conditional mode, or None.
        """
        first = list(self._modes)[: 4 * len(mode.point) + 2] if mode else []
        if not mode or len(first) <= len(mode.point):
            latest = self._start
            return lambda x: latest
        basis = partial(_linear_basis, mode)
        etas = np.array([self._modes[key].eta for key in first])
        coefficients = np.linalg.pinv([basis(np.frombuffer(key)) for key in first]) @ etas
        return lambda x: basis(x) @ coefficients


def _gathered(points: np.ndarray, records: list[Record]) -> DesignEvaluations:
    """Collect each point's log-density, gradient and correction from its record into arrays.

    A value that a record lacks becomes zero.
    """
    logp, gradients, corrections = (
        np.array([x.get(key, blank) for x in records], float)
        for key, blank in (("logp", 0), ("gradient", np.zeros(points.shape[1])), ("correction", 0))
    )
    return DesignEvaluations(points, logp, gradients.reshape(points.shape), corrections)


def _linear_basis(mode: PosteriorMode, x: np.ndarray) -> np.ndarray:
    """Return a 1 followed by the hyperparameters `x`, standardised by the Gaussian at `mode`."""
    return np.append(1, np.linalg.solve(mode.root, x - mode.point))


def _on_worker(posterior: MarginalPosterior, task: _Task) -> _Outcome:
    """Evaluate the hyperparameters' `posterior` at `task.x`, and return a compact result.

    It holds the log-density and whatever else the task asks for, such as the gradient or the latent
    mean, but no matrix factorisation.
    """
    kind = task.kind
    return _summarise(
        task, posterior.evaluate(task.x, kind.with_gradient, task.start, kind.tolerance)
    )


def _summarise(task: _Task, found: Evaluation) -> _Outcome:
    """Return the parts of the posterior evaluation `found` that `task` needs, without its matrices.

    Optimisation keeps the log-density and gradient. Interpolation also keeps the latent mean and an
    estimate of the Laplace approximation's error. Importance sampling keeps that estimate, the
    log-density corrected by it, and the fixed effects' distribution.
    """
    if task.kind == _OPTIMISER:
        return _Outcome({"logp": found.logp, "gradient": found.gradient, "failure": found.failure})
    if found.approximation is None:
        return _Outcome({"logp": -np.inf, "failure": found.failure})
    with found.approximation.plan.limit_blas():
        latent = found.approximation.posterior
        if not np.isfinite(correction := latent.correction()):
            failure = "the likelihood vanishes around the latent field's conditional mode"
            return _Outcome({"logp": -np.inf, "failure": failure})
        mode = SavedMode.of(latent) if task.save_mode else None
        if task.kind == _DESIGN:
            [mean] = latent.mode.posterior.latent(latent.centre)
            record = {"logp": found.logp, "gradient": found.gradient, "correction": correction}
            return _Outcome(record, mode, mean)
        record = {"logp": found.logp + correction, "correction": correction}
        coefficients = coefficient_distribution(latent)
    if coefficients is not None and len(coefficients) <= _MAX_RECORDED_COEFFICIENTS:
        record["deviations"] = coefficients
    return _Outcome(record, mode)
