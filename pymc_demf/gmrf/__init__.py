"""Gaussian Markov random fields on plain arrays: `prior`, then `solvers`, then `laplace`."""
