"""Preparation of a prediction target: a model's variable as a function of draws and new data.

The variable's graph is cut at its free variables, its calls of `project` and its `pm.Data`. It is
then evaluated on a few rows, to find the shape of its value and to explain errors in the data.
"""
