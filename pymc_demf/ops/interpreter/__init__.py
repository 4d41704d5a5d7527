"""An interpreter that evaluates PyTensor graphs with NumPy, without compiling them.

A likelihood's third derivative can take minutes to build and compile, while evaluating it costs a
small share of one factorisation. So the likelihood, the priors and the other graphs that the
Laplace approximation needs are interpreted. Second and third derivatives come from propagating
truncated Taylor series through the gradient's graph (Griewank and Walther, 2008).
"""
