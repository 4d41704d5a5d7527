"""Fits and meshes in files."""
