"""A cheap surrogate for an expensive log-density, built from a few values and gradients.

`fit` uses it for the hyperparameters' marginal posterior. The hyperparameters are whitened and
power-transformed (Yeo and Johnson, 2000) to be nearly standard normal. The remaining departure from
normality is interpolated by a Gaussian process with derivative observations (Rasmussen and
Williams, 2006, section 9.4). Design points are added in rounds until the approximation stops
changing.
"""
