"""Readers of the surface files that meshio misreads or refuses: OBJ, and legacy VTK polygon data.

Each returns the points, and by their type the cells, whose vertex numbers count from 0.
"""

import re
from pathlib import Path

import numpy as np

Cells = dict[str, np.ndarray]
_VTK_TYPES = {"float": ">f4", "double": ">f8", "int": ">i4", "vtktypeint32": ">i4"}


def read_obj(path: Path) -> tuple[np.ndarray, Cells]:
    """Read the vertices and faces of a Wavefront OBJ file.

    A face's vertex numbers count from 1, or if negative back from the latest vertex. Weights,
    colours, normals, textures and groups are ignored.
    """
    text = re.sub(r"\\[ \t]*\n", " ", path.read_text("utf-8-sig", "replace"))
    points: list[list[float]] = []
    faces = []
    for line in text.splitlines():
        keyword, *words = line.partition("#")[0].split() or [""]
        if keyword == "v":
            x, y, z = map(float, words[:3])
            points.append([x, y, z])
        elif keyword in ("f", "fo"):
            numbers = [int(word.partition("/")[0]) for word in words]
            faces.append([k + len(points) if k < 0 else k - 1 for k in numbers])
    return np.reshape(points, (-1, 3)), _by_type(faces)


def is_vtk_polydata(path: Path) -> bool:
    """Return whether a legacy VTK file holds polygon data, rather than a grid."""
    with path.open("rb") as file:
        return bool(re.search(rb"(?im)^\s*DATASET\s+POLYDATA", file.read(1000)))


def read_vtk_polydata(path: Path) -> tuple[np.ndarray, Cells]:
    """Read the points, polygons and triangle strips of a legacy VTK file, as text or binary."""
    content = path.read_bytes()
    is_binary = content.splitlines()[2].strip().upper() == b"BINARY"

    def numbers(start: int, count: int, kind: str) -> np.ndarray:
        """Return `count` numbers of the VTK type `kind`, from the position `start` in the file."""
        if is_binary:
            return np.frombuffer(content, _VTK_TYPES.get(kind.lower(), ">i8"), count, start)
        return np.array(content[start:].split(None, count)[:count], float).reshape(count)

    def section(pattern: str, start: int) -> re.Match[bytes] | None:
        """Return the first line from the position `start` that matches `pattern`."""
        return re.compile(rf"(?im)^ *{pattern}[ \r]*\n".encode()).search(content, start)

    if not (header := section(r"POINTS +(\d+) +(\w+)", 0)):
        raise ValueError("it has no POINTS")
    points = numbers(header.end(), 3 * int(header[1]), header[2].decode()).reshape(-1, 3)
    faces: list[list[int]] = []
    for name in ("POLYGONS", "TRIANGLE_STRIPS"):
        if not (found := section(rf"{name} +(\d+) +(\d+)", header.end())):
            continue
        count, size, cells = int(found[1]), int(found[2]), []
        offsets, joined = (
            section(rf"{x} +(\w+)", found.end()) for x in ("OFFSETS", "CONNECTIVITY")
        )
        if offsets and joined:
            ends = numbers(offsets.end(), count, offsets[1].decode()).astype(int)
            cells = np.split(numbers(joined.end(), size, joined[1].decode()), ends[1:-1])
        else:
            rest = numbers(found.end(), size, "int")
            for _ in range(count):
                cells.append(rest[1 : (end := 1 + int(rest[0]))])
                rest = rest[end:]
        if name == "TRIANGLE_STRIPS":
            cells = [x[i : i + 3] for x in cells for i in range(len(x) - 2)]
        faces += [x.astype(int).tolist() for x in cells]
    return points.astype(float), _by_type(faces)


def _by_type(faces: list[list[int]]) -> Cells:
    """Return `faces` as an array for each number of corners, under meshio's name for that type."""
    return {
        {3: "triangle", 4: "quad"}.get(size, "polygon"): np.array(
            [x for x in faces if len(x) == size]
        )
        for size in set(map(len, faces))
    }
