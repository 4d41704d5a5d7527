"""Draws of the latent Gaussian terms, given draws of the hyperparameters.

This is composition sampling from the Gaussian approximation at the conditional mode, whose mean is
corrected for skewness as in the simplified Laplace approximation of Rue, Martino and Chopin (2009).
"""
