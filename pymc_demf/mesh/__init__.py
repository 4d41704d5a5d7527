"""Bases in space and time, their matrices, and the meshers."""
