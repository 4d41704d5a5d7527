"""The function `diagnose`, which says what to change in a fit, its mesh or its model.

It uses the rank-normalised R-hat of Vehtari et al. (2021), compares the draws with the Laplace
approximation's mode, and compares the discretisation with the estimated ranges.
"""
