"""Leave-one-out and leave-group-out cross-validation, with the latent field integrated out.

At given hyperparameters, observations are removed from the latent field's Gaussian approximation,
as for INLA's conditional predictive ordinates (Held, Schrödle and Rue, 2010). Only the
hyperparameters are left to importance sampling (Vehtari et al., 2016).
"""
