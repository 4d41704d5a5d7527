"""Names for the kinds of argument that many functions take."""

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
"""One row for each place: an array, a DataFrame, a GeoSeries or shapely points."""

Times: TypeAlias = ArrayLike | datetime.date | pd.Period | Sequence[datetime.date | pd.Period]
"""Numbers or dates: one, or a vector."""

Polygons: TypeAlias = shapely.Geometry | Sequence[shapely.Geometry] | ArrayLike
"""A region: shapely polygons, a GeoSeries, a ring of shape (k, 2), or a list of rings."""

RandomSeed: TypeAlias = int | Sequence[int] | np.random.Generator | None
FilePath: TypeAlias = str | os.PathLike[str]

Values: TypeAlias = list[np.ndarray]
"""A value for each parameter of a model, in the model's order."""

Numeric: TypeAlias = "np.ndarray | TensorVariable"
"""An operand of a formula that serves NumPy and PyTensor alike."""
