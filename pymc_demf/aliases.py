"""Type aliases for the kinds of argument that many functions take."""

import datetime
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
import shapely
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

Points: TypeAlias = ArrayLike | Sequence[shapely.Point]
"""Locations, one per row: an array, a DataFrame, a GeoSeries or shapely points."""

Times: TypeAlias = ArrayLike | datetime.date | pd.Period | Sequence[datetime.date | pd.Period]
"""A single time or a vector of times, as numbers or dates."""

Polygons: TypeAlias = shapely.Geometry | Sequence[shapely.Geometry] | ArrayLike
"""A region: shapely polygons, a GeoSeries, a ring of shape (k, 2), or a list of rings."""

RandomSeed: TypeAlias = int | Sequence[int] | np.random.Generator | None
"""A seed or a NumPy generator for random numbers, or None for an unpredictable seed."""

FilePath: TypeAlias = str | os.PathLike[str]
"""The path of a file or folder, as a string or a path object."""

Values: TypeAlias = list[np.ndarray]
"""A list with one array of values for each hyperparameter of a model, in the model's order."""

Numeric: TypeAlias = "np.ndarray | TensorVariable"
"""A NumPy array or a symbolic PyTensor tensor, for formulas that work on both."""
