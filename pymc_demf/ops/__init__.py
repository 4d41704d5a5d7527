"""PyTensor Ops for a field's whitening, log-density and projection, with their gradients.

The Ops wrap the numerical routines of `gmrf.prior` and `linalg`. The subpackage `roots` has a
field's square root by each method, and `interpreter` evaluates PyTensor graphs without compiling
them.
"""
