"""A cheap stand-in for a costly log-density, from its values and gradients at a few points."""
