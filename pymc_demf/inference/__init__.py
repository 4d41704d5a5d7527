"""Bayesian inference for PyMC models that contain fields, in the manner of INLA and TMB.

`analysis` reads a model's graph as a latent Gaussian model, and `marginal` integrates its latent
Gaussian terms out with the Laplace approximation (Rue, Martino and Chopin, 2009; Kristensen et al.,
2016). `fitting` explores the hyperparameters' posterior, which `surrogate` interpolates, and
`drawing` draws the latent terms given them. `sampling` runs MCMC on the exact posterior.
"""
