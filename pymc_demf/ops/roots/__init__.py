"""Symbolic square roots of a field's prior covariance, which give its whitening and its density.

There is one for each method: by the mesh's eigenvectors (`modal`, and `drift` with a velocity), by
sparse Cholesky (`cholesky`), and by powers of the operator (`rational`). `prior` chooses among
them.
"""
