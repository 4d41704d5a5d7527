"""Space by time."""

from __future__ import annotations

import datetime
import hashlib
import warnings
from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_demf.aliases import Points, Times
from pymc_demf.checks import name_rows, positive
from pymc_demf.mesh.clock import TIME_UNITS, read_times, zone_of
from pymc_demf.mesh.elements import weight_matrix
from pymc_demf.mesh.space import Space, require_space
from pymc_demf.mesh.temporal import TIME_BASES


class Domain:
    """A basis in space, and one on knots in time. A domain never changes.

    Parameters
    ----------
    mesh : Mesh or Harmonics
    times : numbers or dates
        The knots, increasing. They are values, so gaps count; data may fall between them.
    period : float or timedelta, optional
        Makes time cyclic. The knots then stay within one period, without repeating the first.
    time_basis : {"linear", "exact", "quadratic", "harmonic"}
        "linear" is the paper's linear elements, which need even steps for α_t = 2. "exact" gives
        the knots the continuous model's covariance, however wide or uneven the steps, and is linear
        between them. "quadratic" is second-order B-splines; on an interval there is one more of
        them than knots. "harmonic" is as many sines and cosines as knots, and needs a `period`.
    time_unit : {"D", "W", "h", "m", "s", "ms"}
        For dates, the unit of `range_time`, `period` and `elapsed`. Days by default.

    Examples
    --------
    >>> from pymc_demf import Mesh
    >>> domain = Domain(Mesh.line([0, 1]), ["2024-01-01", "2024-01-11"])
    >>> domain.shape
    (2, 2)
    >>> domain.elapsed(["2024-01-06"])
    array([5.])
    """

    def __init__(
        self,
        mesh: Space,
        times: Times,
        period: float | datetime.timedelta | np.timedelta64 | None = None,
        time_basis: str = "linear",
        *,
        time_unit: str = "D",
    ) -> None:
        require_space(mesh)
        if time_basis not in TIME_BASES:
            raise ValueError(f"`time_basis` must be one of {(*TIME_BASES,)}, not {time_basis!r}.")
        if time_unit not in TIME_UNITS:
            raise ValueError(f"`time_unit` must be one of {TIME_UNITS}, not {time_unit!r}.")
        self._mesh, self._times, self.time_unit = mesh, read_times(times), time_unit
        self._times.flags.writeable = False
        self.zone = zone_of(times)  # the knots' own; `times` is in UTC
        least = 2 if period is None else 3
        if len(self._times) < least:
            raise ValueError(
                f"`times` must hold at least {least} knots, not {len(self._times)}. "
                "For a field without time, use Matern."
            )
        self._knots = self._since_start(self._times)
        if (bad := np.diff(self._knots, prepend=-np.inf) <= 0).any():
            raise ValueError(
                f"`times` must increase, and does not in {name_rows(bad, self._times)}. "
                "These are the knots, not the data's times: pass np.unique(times), or an even grid."
            )
        self._period = None if period is None else self._read_period(period)
        self._time_basis, self.temporal = (
            time_basis,
            TIME_BASES[time_basis](self._knots, self._period),
        )

    def _read_period(self, period: float | datetime.timedelta | np.timedelta64) -> float:
        if self.has_dates and isinstance(period, datetime.timedelta | np.timedelta64):
            period = pd.Timedelta(period).to_timedelta64() / self._tick
        period = positive(period, "period")
        if period <= (span := self._knots[-1] - self._knots[0]) * (1 + 1e-9):
            raise ValueError(
                f"`period` is {period:g}, but `times` spans {span:g}. Keep the knots within one "
                "period, and leave out the knot that repeats the first."
            )
        return period

    @property
    def mesh(self) -> Space:
        """The `Mesh` or `Harmonics`."""
        return self._mesh

    @property
    def times(self) -> np.ndarray:
        """The knots, as numbers or as datetime64."""
        return self._times

    @property
    def period(self) -> float | None:
        """The length of the cycle, or None on an interval."""
        return self._period

    @property
    def time_basis(self) -> str:
        """The name of the basis in time."""
        return self._time_basis

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a field on this domain: (knots, vertices), or the sizes of other bases."""
        return len(self.temporal.centres), self._mesh.size

    @property
    def weights(self) -> np.ndarray:
        """Integration weights: `(weights * f).sum()` integrates f over the mesh and the times."""
        return np.outer(self.temporal.integrals, self._mesh.integrals)

    def elapsed(self, times: Times) -> np.ndarray:
        """Times as numbers, which `pm.Data` can hold.

        Dates become the time since the first knot, in `time_unit`. Numbers stay as they are.
        """
        values = read_times(times)
        if len(values) and (values.dtype.kind == "M") != self.has_dates:
            kinds = ("numbers", "dates") if self.has_dates else ("dates", "numbers")
            raise ValueError(
                "`times` holds {}, but the domain's knots are {}. Use one kind.".format(*kinds)
            )
        if (
            (zone := zone_of(times)) is not None
            and self.zone is not None
            and bool(zone) != bool(self.zone)
        ):
            self._warn_of_zones(values, zone)
        return self._since_start(values)

    def _warn_of_zones(self, values: np.ndarray, zone: str) -> None:
        if zone == "UTC":
            return
        if zone:
            reading = f"is in the time zone {zone}, but the knots have none, and are read as UTC"
        elif self.zone != "UTC" and not np.array_equal(values, self._times):
            reading = f"has no time zone, and is read as UTC, though the knots are in {self.zone}"
        else:
            return
        warnings.warn(f"`times` {reading}. Give both a zone, with tz_localize.", stacklevel=4)

    def stated(self, times: np.ndarray) -> Times:
        """Times as the domain holds them, in UTC, with a zone again if the knots had one."""
        return pd.DatetimeIndex(times, tz="UTC") if self.zone else times

    def _since_start(self, values: np.ndarray) -> np.ndarray:
        return (values - self._times[0]) / self._tick if values.dtype.kind == "M" else values

    def projector(self, points: Points, times: Times) -> sparse.csr_array:
        """The matrix that takes a field, flattened with space fastest, to (point, time) rows."""
        index, weight = self.locate(points, self.elapsed(times))
        return weight_matrix(index, weight, self.shape[0] * self.shape[1])

    @property
    def has_dates(self) -> bool:
        """Whether the knots are dates, and not numbers."""
        return self._times.dtype.kind == "M"

    @property
    def _tick(self) -> np.timedelta64:
        return np.ones(1, dtype=f"timedelta64[{self.time_unit}]")[0]

    @property
    def labels(self) -> np.ndarray:
        """The times along a field's first axis."""
        centres = self.temporal.centres
        return self._times if centres is self.temporal.knots else self.times_at(centres)

    def times_at(self, elapsed: np.ndarray) -> np.ndarray:
        """The inverse of `elapsed`."""
        if not self.has_dates:
            return elapsed
        micros = np.round(elapsed * (self._tick / np.timedelta64(1, "us")))
        return self._times[0] + micros.astype("timedelta64[us]")

    def locate(self, points: Points, elapsed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row, the flat positions in the field that it touches, and their weights."""
        knots, shares = self.temporal.bracket(elapsed)
        if (bad := ((knots < 0) | (knots >= self.shape[0])).any(axis=1)).any():
            first, last = self._times[[0, -1]]
            raise ValueError(
                f"`times` lie outside the knots, {first} to {last}, in "
                f"{name_rows(bad, self.times_at(elapsed))}. Extend the domain's `times` to cover "
                "the data; to forecast, use `predict` or `conditional`."
            )
        return combine(*self._mesh.locate(points), knots, shares, self._mesh.size)

    @property
    def knots_digest(self) -> str:
        """A digest of all that defines the basis in time."""
        return hashlib.sha256(repr(self._key()[1:]).encode()).hexdigest()

    def _key(self) -> tuple[Hashable, ...]:
        knots = self._times.tobytes(), self._knots.tobytes()
        return self._mesh, *knots, self._period, self._time_basis

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Domain) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash((self._mesh, len(self._knots)))

    def __repr__(self) -> str:
        first, last = pd.Index(self._times[[0, -1]]).astype(str)
        cycle = "" if self._period is None else f", period {self._period:g},"
        knots = f"{len(self._times)} {self._time_basis} knots".replace("linear ", "")
        return f"<Domain of {knots} from {first} to {last}{cycle} on {self._mesh}>"


def check_row_counts(n_points: int, n_times: int) -> int:
    """The number of rows, where a single time serves every point and a single point every time."""
    if n_points != n_times and 1 not in (n_points, n_times):
        raise ValueError(
            f"`points` has {n_points} rows and `times` has {n_times}. Give one time per point, or "
            "a single time for all. For every point at every time, use "
            "np.tile(points, (len(times), 1)) and np.repeat(times, len(points))."
        )
    return n_times if n_points == 1 else n_points


def combine(
    vertices: np.ndarray, weights: np.ndarray, knots: np.ndarray, shares: np.ndarray, stride: int
) -> tuple[np.ndarray, np.ndarray]:
    """Rows of the Kronecker product of a temporal and a spatial projector."""
    check_row_counts(len(vertices), len(knots))
    if not shares[:, 1:].any():
        knots, shares = knots[:, :1], shares[:, :1]
    index = knots[:, :, None] * stride + vertices[:, None, :]
    weight = shares[:, :, None] * weights[:, None, :]
    width = knots.shape[1] * vertices.shape[1]
    return index.reshape(-1, width), weight.reshape(-1, width)
