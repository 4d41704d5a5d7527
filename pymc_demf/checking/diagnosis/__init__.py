"""Advice on a fit: whether it worked, and whether its model and mesh suit the data."""
