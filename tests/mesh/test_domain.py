import datetime
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from cases import square
from numpy.testing import assert_allclose

from pymc_demf import Domain, Mesh

LINE = Mesh.line([0, 1])
DAYS = pd.date_range("2022-01-01", periods=4, freq="2D")


def in_time(domain, times):
    return domain.projector([0], times).toarray()[:, ::2]


def test_times_are_values_not_indices():
    assert_allclose(in_time(Domain(LINE, [1, 11, 21]), 6), [[0.5, 0.5, 0]])
    expected = [[1, 0, 0], [0, 2 / 3, 1 / 3], [0, 0, 1]]
    assert_allclose(in_time(Domain(LINE, [2003, 2004, 2007]), [2003, 2005, 2007]), expected)


@pytest.mark.parametrize(
    "convert",
    [
        lambda days: days.to_numpy().astype("datetime64[D]"),
        lambda days: days.to_numpy().astype("datetime64[ns]"),
        lambda days: days.tz_localize("UTC").tz_convert("Asia/Tokyo"),
        lambda days: list(days.tz_localize("UTC").tz_convert("Asia/Tokyo")),
        lambda days: days.to_period("D"),
        lambda days: [day.date() for day in days],
        lambda days: list(days.strftime("%Y-%m-%d")),
        lambda days: pd.Series(days.strftime("%Y-%m-%dT%H:%M"), index=[3, 1, 0, 2]),
    ],
)
def test_every_kind_of_date_gives_one_answer(convert):
    domain = Domain(LINE, convert(DAYS))
    assert domain == Domain(LINE, DAYS)
    assert_allclose(domain.elapsed(convert(DAYS)), [0, 2, 4, 6])
    zoned = "Tokyo" in str(convert(DAYS))
    with pytest.warns(UserWarning, match="has no time zone") if zoned else nullcontext():
        assert_allclose(in_time(domain, "2022-01-02"), [[0.5, 0.5, 0, 0]])


def test_time_unit():
    domain = Domain(LINE, DAYS, period=datetime.timedelta(days=8), time_unit="h")
    assert domain.period == 192
    assert_allclose(domain.elapsed(DAYS), [0, 48, 96, 144])


@pytest.mark.parametrize("label", ["2007-2008", "05/01/2022", "spring", "2022-13-01", "2007"])
def test_labels_are_refused(label):
    with pytest.raises(ValueError, match=f"labels.*row 1: {label}.*ISO strings"):
        Domain(LINE, ["2001-01-01", label])


def test_cyclic_time():
    domain = Domain(LINE, [0, 3, 6, 9], period=12)
    assert_allclose(in_time(domain, [0, 12, -12, -1e-17]), [[1, 0, 0, 0]] * 4)
    assert_allclose(in_time(domain, [10, -2]), [[1 / 3, 0, 0, 2 / 3]] * 2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Domain(LINE, [0, 1, 1, 2]), r"must increase.*row 2.*np.unique"),
        (lambda: Domain(LINE, [0, np.nan]), r"`times` is not finite.*row 1"),
        (lambda: Domain(LINE, [0, None]), r"`times` is not finite.*row 1"),
        (lambda: Domain(LINE, [DAYS[0], pd.NaT]), r"missing.*row 1"),
        (lambda: Domain(LINE, [0]), "at least 2 knots"),
        (lambda: Domain(LINE, [0, 6, 12], period=12), "repeats the first"),
        (lambda: in_time(Domain(LINE, [0, 3]), [1, 5]), r"outside the knots.*row 1: 5.*predict"),
        (lambda: in_time(Domain(LINE, DAYS), 1), "numbers, but the domain's knots are dates"),
        (lambda: Domain(LINE, [0, 3]).projector([0, 1], [1, 2, 3]), "2 rows and `times` has 3"),
    ],
)
def test_bad_times(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_weights_integrate_linear_functions():
    domain = Domain(square(), [0, 1, 4])
    assert_allclose((domain.weights * np.outer(domain.times, square().vertices[:, 0])).sum(), 4)
    assert_allclose(Domain(square(), [0, 1, 4], period=7).weights.sum(), 7)
