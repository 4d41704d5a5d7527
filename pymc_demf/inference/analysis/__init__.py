"""Reading a PyMC graph into one `LatentGaussianModel`: terms, their design, and a likelihood."""
