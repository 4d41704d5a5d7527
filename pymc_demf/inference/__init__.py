"""Integrating the fields out, fitting, and predicting."""
