"""Forecasts of a model's own observations from earlier ones, and their scores.

The design is that of section 5.2.4 of Lindgren et al. (2024).
"""
