"""The cells that a map shows: a grid over the data, or the user's own prediction points."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pymc_demf.aliases import Times
from pymc_demf.mesh.space import Space
from pymc_demf.plots.layers import map_coordinates
from pymc_demf.prediction.excursions import excursion_function
from pymc_demf.prediction.grid import GridCells
from pymc_demf.prediction.jobs import predictor_for
from pymc_demf.prediction.places import Setting
from pymc_demf.prediction.predict import Summaries, predictions
from pymc_demf.prediction.query import Query
from pymc_demf.prediction.reductions import Job
from pymc_demf.results.groups import Results

_GRID_SIDE, _RASTER_SIDE = 100, 400


class Cells(NamedTuple):
    """A `query` for a map, and the prediction point that each cell of each panel shows."""

    query: Query
    x: np.ndarray
    y: np.ndarray
    times: pd.Index  # the title of each panel
    shown: np.ndarray  # (time, y, x): the index of each cell's point, or −1 for an empty cell

    @classmethod
    def on_grid(
        cls, query: Query, setting: Setting, times: Times | None, extent: Sequence[float]
    ) -> Cells:
        """Return the cells of an even grid over the `extent` (left, right, bottom, top)."""
        left, right, bottom, top = extent
        ratio = (top - bottom) / (right - left)
        x = np.linspace(left, right, int(_GRID_SIDE / ratio**0.5) + 2)
        y = np.linspace(bottom, top, int(_GRID_SIDE * ratio**0.5) + 2)
        grid = GridCells.of(query, setting, x, y, times)
        shown = np.where(grid.kept, np.cumsum(grid.kept) - 1, -1).reshape(-1, len(y), len(x))
        return cls(grid.query, x, y, pd.Index(np.asarray(grid.coords.get("time", [""]))), shown)

    @classmethod
    def at_points(cls, idata: Results, query: Query, field: str, times: Times | None) -> Cells:
        """Return cells for the points at which the `query`'s data place the field named `field`.

        There is a panel for each of `times`, or else for each time in the data. A cell shows the
        nearest point at its time, unless none is within 0.6 times the points' median spacing along
        both axes.
        """
        located = predictor_for(idata, Query(field, query.model, query.data), 0).projectors[0]
        own, count = located.projection, located.reader.n_rows
        xy = np.broadcast_to(map_coordinates(own.field.mesh, own.points), (count, 2))
        when, domain = np.broadcast_to(own.elapsed, count), own.field.domain
        wanted = np.unique(when) if times is None or not domain else own.field.elapsed(times)
        titles = pd.Index(domain.times_at(wanted) if domain else [""])
        distinct = np.unique(xy, axis=0)
        spacing = np.median(KDTree(distinct).query(distinct, 2)[0][:, 1])
        x, y = (
            np.linspace(a - spacing / 2, b + spacing / 2, _RASTER_SIDE)
            for a, b in zip(xy.min(0), xy.max(0), strict=True)
        )
        shown = []
        for time, title in zip(wanted, titles, strict=True):
            if not len(rows := np.flatnonzero(when == time)):
                raise ValueError(f"`times` includes {title}, but `data` has no rows at that time.")
            distance, nearest = KDTree(xy[rows]).query(np.dstack(np.meshgrid(x, y)), p=np.inf)
            shown.append(np.where(distance < 0.6 * spacing, rows[nearest], -1))
        return cls(query, x, y, titles, np.array(shown))

    def only(self, inside: np.ndarray) -> Cells:
        """Return these cells, with those emptied that a mask of shape (y, x) does not select."""
        return self._replace(shown=np.where(inside, self.shown, -1))

    def summaries(self, job: Job) -> np.ndarray:
        """Return the means and sds in the cells, as (2, time, y, x), from the query's `job`."""
        if len(job.predictor.shape) > 1:
            raise ValueError(
                f"{self.query.name!r} is a batch of fields. Use `predict_grid`, and plot each "
                "field separately."
            )
        found = predictions(job, Summaries())
        return np.array([np.append(found[key], np.nan)[self.shown] for key in ("mean", "sd")])

    def excursions(self, job: Job, threshold: np.ndarray, sign: int) -> np.ndarray:
        """Return each panel's own excursion function, as (time, y, x), from the query's `job`."""
        parts = np.full(job.predictor.shape[-1] + 1, -1)
        parts[self.shown] = np.arange(len(self.shown))[:, None, None]
        return np.append(excursion_function(job, threshold, sign, parts[:-1]), 0)[self.shown]

    def near(self, places: np.ndarray | None) -> np.ndarray:
        """Return a mask, of shape (y, x), of the cells that are near the points `places`.

        Near means within twice the points' median nearest-neighbour distance, or within 1/50 of the
        map's width. Every cell is selected if there are fewer than three points.
        """
        centres = np.dstack(np.meshgrid(self.x, self.y))
        if places is None or len(places) < 3:
            return np.ones(centres.shape[:2], dtype=bool)
        tree = KDTree(places)
        reach = max(2 * np.median(tree.query(places, 2)[0][:, 1]), np.ptp(self.x) / 50)
        return tree.query(centres)[0] <= reach


def default_extent(space: Space, places: np.ndarray | None) -> Sequence[float]:
    """Return a map extent (left, right, bottom, top) that covers `places` with a small margin.

    The bounds of the whole space are returned if `places` is None, has no width or height, or spans
    more than 180° of longitude.
    """
    if (
        places is None
        or not len(places)
        or not np.ptp(places, axis=0).all()
        or (space.radius and np.ptp(places[:, 0]) > 180)
    ):
        return space.bounds
    margin = 0.04 * np.ptp(places, axis=0).max()
    low = np.maximum(places.min(axis=0) - margin, space.bounds[::2])
    high = np.minimum(places.max(axis=0) + margin, space.bounds[1::2])
    return low[0], high[0], low[1], high[1]
