"""Bases in space and time: their matrices, locating points in them, and making meshes."""
