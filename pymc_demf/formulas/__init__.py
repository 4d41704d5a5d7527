"""Linear predictors that are written as formulas, in the notation of Wilkinson and Rogers (1973).

Formulaic parses a formula, and evaluates its transforms. Each term then becomes ordinary PyMC
variables and `pm.Data`, and remembers how to fill those data from a new table.
"""
