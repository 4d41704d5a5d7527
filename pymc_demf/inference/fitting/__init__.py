"""The function `fit`, which explores the hyperparameters' marginal posterior and draws from it.

As in INLA (Rue, Martino and Chopin, 2009), it finds that posterior's mode and evaluates a few
points around it. A Gaussian-process surrogate then interpolates them. The latent terms are
then drawn, given each draw of the hyperparameters.
"""
