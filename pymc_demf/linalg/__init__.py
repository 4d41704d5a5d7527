"""Factorisations, as Numba kernels on plain arrays."""
