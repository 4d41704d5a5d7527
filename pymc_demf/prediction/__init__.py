"""Posterior prediction from a fitted model: at new data, on a grid, or as weighted totals.

Prediction is by composition sampling. For each posterior draw, the fields are forecast to any time
knots beyond the fitted ones, projected to the new locations and times, and passed through the rest
of the model's graph. The work is split into blocks of draws and chunks of prediction points, so
that summaries need bounded memory. The blocks' means and variances are merged by the pairwise
update of Chan, Golub and LeVeque (1983).
"""
