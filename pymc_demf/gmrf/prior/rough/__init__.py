"""Matérn fields of any order through sparse matrices, by rational approximation.

The method is that of Bolin, Simas and Xiong (2024). With the lumped mass C, the stiffness G and
the inverse spatial scale κ, the field's covariance is a power λ^(−α) of the operator whose
eigenvalues are λ = 1 + μ/κ², for each eigenvalue μ of C⁻¹G. The fractional part of that power is
replaced by a rational function, which needs only sparse solves.
"""
