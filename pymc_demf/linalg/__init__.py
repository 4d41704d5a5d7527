"""Matrix factorisations and products, as Numba kernels on plain arrays.

The package has a supernodal sparse Cholesky factorisation, ordered by METIS's nested dissection
(Karypis and Kumar, 1998); a block-tridiagonal Cholesky factorisation; and a Kalman filter and
smoother (Durbin and Koopman, 2012). Both factorisations give selected entries of the inverse by
Takahashi's recursions (Takahashi, Fagan and Chin, 1973).
"""
