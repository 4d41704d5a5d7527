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
from pymc_demf.io.tables import read_numbers
from pymc_demf.mesh.mesh import Mesh

_TABLES = (".csv", ".tsv", ".txt")


def read_mesh(
    path: FilePath,
    triangles: FilePath | None = None,
    *,
    barrier: Polygons | None = None,
    barrier_range: float = 0.1,
) -> Mesh:
    """Read a mesh from two tables, or from one file in a format that meshio knows.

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
        _require_no_table(path)
        arrays = _from_meshio(path)
    else:
        arrays = read_numbers(path), read_numbers(Path(triangles))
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
    path, points = Path(path), np.pad(mesh.vertices, [(0, 0), (0, 3 - mesh.vertices.shape[1])])
    if triangles is None:
        _require_no_table(path)
        meshio = optional("meshio", "Writing this format")
        if not (formats := meshio.extension_to_filetypes.get(path.suffix.lower())):
            raise ValueError(f"`path` {path} has no ending that meshio knows. Try .vtu.")
        cells = [("triangle" if mesh.dim == 2 else "line", np.array(mesh.triangles))]
        # Not through a draft: some formats are several files that name each other.
        meshio.write(path, meshio.Mesh(points, cells), "gmsh" if "gmsh" in formats else None)
        return
    tables = (points if mesh.dim == 2 else mesh.vertices), mesh.triangles + 1
    with replacing(path) as first, replacing(Path(triangles)) as second:
        for draft, table, titles in zip((first, second), tables, ("xyz", "abc"), strict=True):
            np.savetxt(
                draft, table, "%.17g", ",", header=",".join(titles[: table.shape[1]]), comments=""
            )


def _require_no_table(path: Path) -> None:
    if path.suffix.lower() in _TABLES:
        raise ValueError(f"`path` {path} is a table of vertices. Name the one of `triangles` too.")


def _from_meshio(path: Path) -> tuple[np.ndarray, np.ndarray]:
    meshio, said = optional("meshio", "Reading this format"), io.StringIO()
    if not path.is_file():
        raise FileNotFoundError(f"`path` {path} is not a file.")
    try:
        # On a file that it cannot read, meshio prints the reason and exits.
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            content = meshio.read(path)
    except (Exception, SystemExit) as error:
        reason = " ".join(said.getvalue().split()) or error
        raise ValueError(f"{path} is damaged, or not in a format of meshio's: {reason}") from None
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
