"""Exact MCMC, by whichever route suits the model."""
