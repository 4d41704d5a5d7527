"""Gaussian Markov random fields (Rue and Held, 2005), computed on NumPy and SciPy arrays.

`prior` discretises a field's SPDE (Lindgren, Rue and Lindström, 2011), `solvers` conditions the
latent Gaussian terms on Gaussian observations, and `laplace` extends that to other likelihoods by
the Laplace approximation. Each package builds on the ones before it.
"""
