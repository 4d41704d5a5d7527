"""Analysis of a PyMC model's graph as a latent Gaussian model (Rue, Martino and Chopin, 2009).

`describe` separates the latent Gaussian terms (fields, random effects and fixed effects) from the
hyperparameters. It derives the terms' design matrix and prior precision, and the likelihood as a
function of the linear predictor η, and returns them as a `LatentGaussianModel`. The subpackage
`targets` prepares a variable of the model for prediction at new data.
"""
