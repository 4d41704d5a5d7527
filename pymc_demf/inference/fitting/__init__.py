"""Exploring the marginal posterior of the parameters."""
