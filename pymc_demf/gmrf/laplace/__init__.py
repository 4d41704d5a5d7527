"""The Laplace approximation for latent Gaussian models, and corrections to it.

Given the hyperparameters, Newton's method finds the conditional mode of the latent field. The
Gaussian approximation there gives the marginal likelihood, as in INLA (Rue, Martino and Chopin,
2009), and its gradient, as in TMB (Kristensen et al., 2016). The corrections shift the mean for
skewness, refine the marginal likelihood by quadrature, and treat coefficients with complete
separation exactly.
"""
