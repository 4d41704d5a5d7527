"""The continuous space-time model: its orders, spectra and covariances, with no discretisation.

The model is the diffusion-based extension of the Matérn field (DEMF) of Lindgren, Bakka, Bolin,
Krainski and Rue (2024), called "the paper" here. Covariances come from numerical Fourier or
Legendre transforms of its spectrum. `tweedie` holds the series for the Tweedie density of Dunn and
Smyth (2005).
"""
