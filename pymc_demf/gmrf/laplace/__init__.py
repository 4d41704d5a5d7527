"""The latent mode under any likelihood, the Laplace approximation there, and corrections to it."""
