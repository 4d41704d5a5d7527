"""The space-time domain of a field: the tensor product of a spatial and a temporal basis."""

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
from pymc_demf.inputs import calendars
from pymc_demf.inputs.containers import standard_container
from pymc_demf.inputs.times import TIME_UNITS, later_by_the_clock, read_times, zone_of
from pymc_demf.mesh.elements import weight_matrix
from pymc_demf.mesh.space import Space, require_space
from pymc_demf.mesh.temporal import TIME_BASES


class Domain:
    """The discretisation of a space-time field: a basis in space, and a basis on knots in time.

    A domain is immutable. A field on it is an array of basis coefficients, with time along the
    first axis and space along the second.

    Parameters
    ----------
    mesh : Mesh or Harmonics
        The basis in space.
    times : array_like of numbers or dates
        The knots in time, in increasing order. Their values matter, not just their order, so a gap
        between knots is a longer time step. Observations may fall between knots. cftime dates are
        read in their own calendar.
    period : float or timedelta, optional
        The length of the cycle, if time is cyclic. The knots must then lie within one period, and
        the last must not repeat the first.
    time_basis : {"linear", "exact", "quadratic", "harmonic"}, default "linear"
        The basis in time.

        - "linear" is the linear finite elements of Lindgren et al. (2024). For α_t = 2 they need
          evenly spaced knots.
        - "exact" gives the field at the knots the covariance of the continuous-time model, however
          wide or uneven the steps, and interpolates linearly between them. It takes no `period`.
        - "quadratic" is B-splines of degree two. Without a `period` there is one more spline than
          there are knots.
        - "harmonic" is a Fourier basis with as many functions as knots. It needs a `period` and
          evenly spaced knots.
    time_unit : {"D", "W", "h", "m", "s", "ms"}, default "D"
        If the knots are dates, the unit of `range_time`, `period` and `elapsed`: days, weeks,
        hours, minutes, seconds or milliseconds.

    Examples
    --------
    >>> import pymc_demf as demf
    >>> domain = demf.Domain(demf.Mesh.line([0, 1, 2]), ["2024-01-01", "2024-01-11"])
    >>> domain.shape
    (2, 3)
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
        self.zone = zone_of(times)  # The knots' original time zone; `self.times` is in UTC.
        min_knots = 2 if period is None else 3
        if len(self._times) < min_knots:
            raise ValueError(
                f"`times` must hold at least {min_knots} knots, not {len(self._times)}. "
                "For a field without time, use Matern."
            )
        self._knots = self.since_start(self._times)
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
        """Return the length of a cycle of time as a number, converting a timedelta to `time_unit`.

        Raise ValueError unless it exceeds the time from the first knot to the last.
        """
        if self.has_dates and isinstance(period, datetime.timedelta | np.timedelta64):
            period = pd.Timedelta(period).to_timedelta64() / self._unit_timedelta
        period = positive(period, "period")
        if period <= (span := self._knots[-1] - self._knots[0]) * (1 + 1e-9):
            raise ValueError(
                f"`period` is {period:g}, but `times` spans {span:g}. Keep the knots within one "
                "period, and leave out the knot that repeats the first."
            )
        return period

    @property
    def mesh(self) -> Space:
        """The spatial basis: a finite element `Mesh`, or `Harmonics` (Laplacian eigenfunctions)."""
        return self._mesh

    @property
    def times(self) -> np.ndarray:
        """The knots in time, as read-only numbers, datetime64 dates in UTC, or cftime dates."""
        return self._times

    @property
    def period(self) -> float | None:
        """The length of the cycle if time is cyclic, and otherwise None."""
        return self._period

    @property
    def time_basis(self) -> str:
        """The name of the basis in time: "linear", "exact", "quadratic" or "harmonic"."""
        return self._time_basis

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a field: the numbers of basis functions in time and in space.

        With linear elements these are the numbers of knots and of mesh vertices.
        """
        return len(self.temporal.centres), self._mesh.size

    @property
    def weights(self) -> np.ndarray:
        """The integral of each space-time basis function, in an array of the field's shape.

        For a field `f`, `(weights * f).sum()` is its integral over space and time.
        """
        return np.outer(self.temporal.integrals, self._mesh.integrals)

    def elapsed(self, times: Times) -> np.ndarray:
        """Convert times to numbers on the domain's time axis, which `pm.Data` can hold.

        Parameters
        ----------
        times : array_like of numbers or dates
            One time or a vector of times. They must be dates if the knots are dates, and numbers
            otherwise.

        Returns
        -------
        numpy.ndarray
            A vector of floats. Dates become the time since the first knot, in `time_unit`. Numbers
            are unchanged.

        Examples
        --------
        >>> import pymc_demf as demf
        >>> domain = demf.Domain(demf.Mesh.line([0, 1]), ["2024-01-01", "2024-01-11"])
        >>> domain.elapsed(["2024-01-06"])
        array([5.])
        """
        values = read_times(calendars.parsed_like(standard_container(times), self._times))
        if not len(values):
            return np.zeros(0)
        if (values.dtype.kind != "f") != self.has_dates:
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
        return self.since_start(
            calendars.converted_like(values, self._times) if self.has_dates else values
        )

    def ends_of_periods(self, start: float, lengths: np.ndarray) -> np.ndarray:
        """Return the times at which periods of the given `lengths` from the time `start` end.

        All are numbers on the domain's time axis. If the knots have a time zone, a period of whole
        days includes the extra hour of a day on which the clocks go back. So it never ends before
        the same time on the clock.
        """
        ends = start + lengths
        if not self.zone:
            return ends
        days = lengths * (self._unit_timedelta / np.timedelta64(1, "D"))
        whole = np.isfinite(days) & np.isclose(days, np.round(days), 0, 1e-9)
        steps = np.round(days[whole]).astype("timedelta64[D]")
        by_clock = later_by_the_clock(self.times_at(np.array([start]))[0], steps, self.zone)
        ends[whole] = np.maximum(ends[whole], self.since_start(by_clock))
        return ends

    def _warn_of_zones(self, values: np.ndarray, zone: str) -> None:
        """Warn that dates without a time zone are read as UTC.

        Call it when either the dates `values` or the domain's knots have a zone, but not both.
        `zone` is the zone of `values`, or "" for none. There is no warning if the only zone is UTC,
        or if `values` have no zone and equal the knots.
        """
        if zone == "UTC":
            return
        if zone:
            reading = f"is in the time zone {zone}, but the knots have none, and are read as UTC"
        elif self.zone != "UTC" and not np.array_equal(values, self._times):
            reading = f"has no time zone, and is read as UTC, though the knots are in {self.zone}"
        else:
            return
        warnings.warn(f"`times` {reading}. Give both a zone, with tz_localize.", stacklevel=4)

    def with_zone(self, times: np.ndarray) -> Times:
        """Label UTC dates with the zone UTC if the domain's knots were given with any time zone.

        Otherwise return `times` unchanged. This avoids warnings about mixing dates with and without
        a zone.
        """
        return pd.DatetimeIndex(times, tz="UTC") if self.zone else times

    def since_start(self, values: np.ndarray) -> np.ndarray:
        """Convert dates to the time since the first knot, in `time_unit`; leave numbers alone."""
        if values.dtype.kind == "f":
            return values
        return (values - self._times[0]).astype("timedelta64[us]") / self._unit_timedelta

    def projector(self, points: Points, times: Times) -> sparse.csr_array:
        """Return the sparse matrix A that evaluates a field at pairs of a point and a time.

        Parameters
        ----------
        points : array_like, DataFrame or GeoSeries
            The locations, with one row for each observation. A single point is used at every time.
        times : array_like of numbers or dates
            The time of each observation. A single time is used for every point. Unless time is
            cyclic, the times must lie between the first and the last knot.

        Returns
        -------
        scipy.sparse.csr_array
            A matrix with one row for each observation and one column for each coefficient of the
            field. Space varies fastest, so `A @ field.ravel()` gives the field's values.

        Examples
        --------
        >>> import pymc_demf as demf
        >>> domain = demf.Domain(demf.Mesh.line([0, 1]), times=[0, 10])
        >>> domain.projector([[0.25]], [5]).toarray()
        array([[0.375, 0.125, 0.375, 0.125]])
        """
        index, weight = self.locate(points, self.elapsed(times))
        return weight_matrix(index, weight, self.shape[0] * self.shape[1])

    @property
    def has_dates(self) -> bool:
        """Whether the knots in time are dates rather than numbers."""
        return self._times.dtype.kind != "f"

    @property
    def _unit_timedelta(self) -> np.timedelta64:
        """The duration of one `time_unit`, as a timedelta64."""
        return np.ones(1, dtype=f"timedelta64[{self.time_unit}]")[0]

    @property
    def labels(self) -> np.ndarray:
        """The time of each temporal basis function: its knot or, for a B-spline, its centre."""
        centres = self.temporal.centres
        return self._times if centres is self.temporal.knots else self.times_at(centres)

    def times_at(self, elapsed: np.ndarray) -> np.ndarray:
        """Convert times since the first knot, in the domain's `time_unit`, to dates like its own.

        If the knots are numbers rather than dates, return `elapsed` unchanged.
        """
        if not self.has_dates:
            return elapsed
        micros = np.round(elapsed * (self._unit_timedelta / np.timedelta64(1, "us")))
        steps = micros.astype("timedelta64[us]")
        return self._times[0] + (steps.astype(object) if self._times.dtype == object else steps)

    def locate(self, points: Points, elapsed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices and values of the non-zero space-time basis functions at observations.

        Observation i is at `points[i]` and the numeric time `elapsed[i]`, and has row i of both
        results. The indices refer to the flattened (time, space) array of coefficients. Raise
        ValueError if a time lies outside the knots or a point outside the mesh.
        """
        knots, time_weights = self.temporal.bracket(elapsed)
        if (bad := ((knots < 0) | (knots >= self.shape[0])).any(axis=1)).any():
            first, last = self._times[[0, -1]]
            raise ValueError(
                f"`times` lie outside the knots, {first} to {last}, in "
                f"{name_rows(bad, self.times_at(elapsed))}. Extend the domain's `times` to cover "
                "the data; to forecast, use `predict` or `conditional`."
            )
        return row_kronecker(*self._mesh.locate(points), knots, time_weights, self._mesh.size)

    @property
    def knots_digest(self) -> str:
        """A SHA-256 digest of the knots, the period and the name of the basis in time."""
        return hashlib.sha256(repr(self._key()[1:]).encode()).hexdigest()

    def _key(self) -> tuple[Hashable, ...]:
        """Return the values that determine whether two domains are equal, the mesh first."""
        times: Hashable = self._times.tobytes()
        if self._times.dtype == object:
            times = calendars.calendar_of(self._times), *map(str, self._times)
        return self._mesh, times, self._knots.tobytes(), self._period, self._time_basis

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
    """Return the number of observations that `n_points` points and `n_times` times define.

    A single point or a single time is broadcast. Otherwise raise ValueError if the counts differ.
    """
    if n_points != n_times and 1 not in (n_points, n_times):
        raise ValueError(
            f"`points` has {n_points} rows and `times` has {n_times}. Give one time per point, or "
            "a single time for all. For every point at every time, use "
            "np.tile(points, (len(times), 1)) and np.repeat(times, len(points))."
        )
    return n_times if n_points == 1 else n_points


def row_kronecker(
    vertices: np.ndarray,
    weights: np.ndarray,
    knots: np.ndarray,
    time_weights: np.ndarray,
    stride: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the row-wise Kronecker product of a temporal and a spatial interpolation matrix.

    Each sparse matrix, like the result, is a pair of arrays of column indices and values, with one
    row for each observation: `vertices` and `weights` in space, and `knots` and `time_weights` in
    time. A single row is broadcast. `stride` is the spatial matrix's number of columns.
    """
    check_row_counts(len(vertices), len(knots))
    if not time_weights[:, 1:].any():
        knots, time_weights = knots[:, :1], time_weights[:, :1]
    index = knots[:, :, None] * stride + vertices[:, None, :]
    weight = time_weights[:, :, None] * weights[:, None, :]
    width = knots.shape[1] * vertices.shape[1]
    return index.reshape(-1, width), weight.reshape(-1, width)
