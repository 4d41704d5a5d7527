"""Solvers that condition latent Gaussian terms on Gaussian observations of linear predictors.

Each factorises the posterior precision H = Q + AᵀWA, for the prior precision Q, the design matrix A
and diagonal weights W, and provides solves, draws, marginal variances and gradients. Four methods
share one interface: a Kalman filter on the spatial eigenmodes (Kalman, 1960), a block-tridiagonal
Cholesky factorisation, a sparse Cholesky factorisation with selected inversion (Takahashi, Fagan
and Chin, 1973), and dense kriging. `Posterior` adds the fixed effects, and imposes sum-to-zero
constraints through conditioning by kriging (Rue and Held, 2005).
"""
