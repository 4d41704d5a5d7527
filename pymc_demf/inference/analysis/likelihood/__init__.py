"""The log-likelihood as a function of the linear predictors: its structure and its derivatives.

The structure is read from the graph's operations, never from its values at a point, as in the
sparsity detection of Griewank and Walther (2008, chapter 7). A sparse Hessian is then recovered
from a few directional derivatives, by colouring (Gebremedhin, Manne and Pothen, 2005).
"""
