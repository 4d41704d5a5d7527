"""The log-likelihood's negative Hessian W in the linear predictors, in the form that solvers take.

The solvers factorise Q + AᵀWA only for a diagonal W. If an observation depends on several linear
predictors, W has a small dense block for it. Each block is diagonalised, and the solvers are given
the predictors' combinations along its eigenvectors, with its eigenvalues as weights. If an
observation depends on a long sum of functions of the predictors, as a count for an area does, the
sum's gradient is one more row for the solvers, and W is never formed.
"""
