"""PyTensor Ops for a field's whitening, log-density and projection, with their gradients.

The Ops wrap the numerical routines of `gmrf.prior` and `linalg`. A field is factorised either in
the mesh's eigenbasis (`modal`) or by sparse Cholesky (`cholesky`), where the gradient of the
log-determinant is the selected inverse (Takahashi, Fagan and Chin, 1973). The subpackage
`interpreter` evaluates PyTensor graphs without compiling them.
"""
