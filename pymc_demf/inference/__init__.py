"""From a PyMC model to its posterior: `analysis`, then `marginal`, then `fitting`."""
