"""Regions of the plane: reading and cleaning their outlines, and filling them with triangles."""
