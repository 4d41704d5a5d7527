"""Meshes from and to fmesher's tables and meshio's formats."""

from __future__ import annotations

import contextlib
import io
import warnings
from pathlib import Path

import numpy as np

from pymc_demf.aliases import FilePath, Polygons
from pymc_demf.checks import optional
from pymc_demf.io.atomic import replacing
from pymc_demf.io.columns import triangle_columns, vertex_columns
from pymc_demf.io.tables import read_table
from pymc_demf.mesh.mesh import Mesh

_TABLES = (".csv", ".tsv", ".txt")
# meshio's name for each format that is tested. Some of its other readers hang on a damaged file.
_FORMATS = {
    ".mesh": "medit",
    ".msh": "gmsh",
    ".obj": "obj",
    ".ply": "ply",
    ".stl": "stl",
    ".vtk": "vtk",
    ".vtu": "vtu",
    ".xdmf": "xdmf",
}
_ONLY_TRIANGLES = ("obj", "stl")


class _Ending(io.BufferedReader):
    """A file that cannot be read past its end, where the reader of PLY would wait."""

    def readline(self, size: int | None = -1) -> bytes:
        if not (line := super().readline(size)):
            raise EOFError("it ends too soon")
        return line


def read_mesh(
    path: FilePath,
    triangles: FilePath | None = None,
    *,
    barrier: Polygons | None = None,
    barrier_range: float = 0.1,
) -> Mesh:
    """Read a mesh from two tables, or from one file in a format of meshio's.

    Parameters
    ----------
    path : str or Path
        The table of vertices, as R's `write.csv(mesh$loc, ...)` writes it; or meshio's file.
    triangles : str or Path, optional
        With a table of vertices: that of triangles, as from `write.csv(mesh$graph$tv, ...)`.
    barrier, barrier_range
        As for `Mesh`. These formats do not hold one.
    """
    path = Path(path)
    if triangles is None:
        arrays = _from_meshio(path, _format_of(path))
    else:
        arrays = vertex_columns(read_table(path)), triangle_columns(read_table(Path(triangles)))
    try:
        return Mesh(*arrays, barrier=barrier, barrier_range=barrier_range)
    except ValueError as error:
        files = path if triangles is None else f"{path} and {triangles}"
        raise ValueError(f"In {files}: {error}") from None


def write_mesh(mesh: Mesh, path: FilePath, triangles: FilePath | None = None) -> None:
    """Write a mesh as two tables, or as one file in the meshio format that its ending names.

    The tables are as fmesher takes them: three coordinates, and vertex numbers from 1.
    """
    if not isinstance(mesh, Mesh):
        raise TypeError(f"`mesh` must be a Mesh, not {type(mesh).__name__}.")
    if mesh.land.any():
        warnings.warn(
            "These formats hold no barrier: pass it to read_mesh again, or use `save`.",
            stacklevel=2,
        )
    if mesh.crs:
        warnings.warn("These formats hold no CRS. Use `save` to keep it.", stacklevel=2)
    path, points = Path(path), np.pad(mesh.vertices, [(0, 0), (0, 3 - mesh.vertices.shape[1])])
    if triangles is None:
        kind, meshio = _format_of(path), optional("meshio", "Writing this format")
        if mesh.dim == 1 and kind in _ONLY_TRIANGLES:
            raise ValueError(f"`path` {path} names a format that holds no line. Use .vtu.")
        cells = [("triangle" if mesh.dim == 2 else "line", np.array(mesh.triangles))]
        # Not through a draft: some formats are several files that name each other.
        meshio.write(path, meshio.Mesh(points, cells), kind)
        return
    tables = (points if mesh.dim == 2 else mesh.vertices), mesh.triangles + 1
    with replacing(path) as first, replacing(Path(triangles)) as second:
        for draft, table, titles in zip((first, second), tables, ("xyz", "abc"), strict=True):
            np.savetxt(
                draft, table, "%.17g", ",", header=",".join(titles[: table.shape[1]]), comments=""
            )


def _format_of(path: Path) -> str:
    if (ending := path.suffix.lower()) in _TABLES:
        raise ValueError(f"`path` {path} is a table of vertices. Name the one of `triangles` too.")
    if ending not in _FORMATS:
        raise ValueError(
            f"`path` {path} ends in {ending!r}, which is not among the formats that are offered: "
            f"{', '.join(_FORMATS)}, or two tables. Convert it, or pass its arrays to Mesh."
        )
    return _FORMATS[ending]


def _from_meshio(path: Path, kind: str) -> tuple[np.ndarray, np.ndarray]:
    meshio, said = optional("meshio", "Reading this format"), io.StringIO()
    if not path.is_file():
        raise FileNotFoundError(f"`path` {path} is not a file.")
    try:
        # On a file that it cannot read, meshio prints the reason and exits.
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            if kind == "ply":
                with _Ending(io.FileIO(path)) as file:
                    content = meshio.read(file, kind)
            else:
                content = meshio.read(path, kind)
    except (Exception, SystemExit) as error:
        reason = " ".join(said.getvalue().split()) or error
        raise ValueError(f"{path} is damaged, or not in the {kind} format: {reason}") from None
    cells = content.cells_dict
    if others := sorted(cells.keys() - {"triangle", "line", "vertex"}):
        raise ValueError(f"{path} has cells of type {others}. Mesh it with linear triangles alone.")
    if "triangle" in cells:
        # Meshers also list the points that define the geometry, such as a circle's centre.
        used, numbers = np.unique(cells["triangle"], return_inverse=True)
        return content.points[used], numbers.reshape(-1, 3)
    if "line" not in cells or np.ptp(content.points[:, 1:], axis=0).any():
        raise ValueError(f"{path} has no triangles, and is not a line along the x axis.")
    return content.points[:, :1], cells["line"]
