"""The marginal likelihood of the hyperparameters, with the latent Gaussian terms integrated out.

The integral is the Laplace approximation (Tierney and Kadane, 1986), as in INLA (Rue, Martino and
Chopin, 2009) and TMB (Kristensen et al., 2016). It is exact for Gaussian data. A frozen `Plan`
says how to compute it, and the function `laplace` does so at one value of the hyperparameters.
"""
