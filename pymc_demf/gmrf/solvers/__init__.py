"""Conditioning Gaussian terms on weighted rows, by four solvers with one interface."""
