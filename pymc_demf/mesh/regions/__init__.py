"""Mesh generation for planar regions, and the classification of triangles as land or water.

Polygons are read and simplified with shapely. They are then triangulated by constrained Delaunay
refinement, using the CDT library. Land is the barrier in the model of Bakka et al. (2019).
"""
