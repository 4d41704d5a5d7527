"""What goes into a PyMC model: distributions, priors and projections."""
