"""Checks of a fitted model: diagnostics, cross-validation, and scores of fits and forecasts.

The scores are those of section 5.2 of Lindgren, Bakka, Bolin, Krainski and Rue (2024).
"""
