"""Reading and building the results that `pm.sample` and `fit` return, on ArviZ 0 and 1.

The package labels draws with a model's dims, checks that a result belongs to a model's mesh and
data, and shows progress. It also smooths importance weights, by Pareto-smoothed importance sampling
(Vehtari, Simpson, Gelman, Yao and Gabry, 2024), and resamples by them.
"""
