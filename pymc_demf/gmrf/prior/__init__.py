"""The prior of the discretised field: its precision matrix, eigenmodes, draws and forecasts.

The field is the diffusion-based space-time Matérn field of Lindgren, Bakka, Bolin, Krainski and Rue
(2024), called "the paper" here. It is discretised by the SPDE approach of Lindgren, Rue and
Lindström (2011). `field.Field` describes the discretisation, and there are two ways to compute with
it. `matrices` assembles the sparse precision Q as a sum of Kronecker products, for a sparse
Cholesky factorisation. `modal` expands the field in spatial eigenvectors (eigenmodes), whose
coefficients are independent processes in time. `rough` approximates a fractional order by sparse
matrices, and `drift` adds a velocity.

Throughout, C is the lumped mass matrix in space, G the stiffness matrix, K = γ_s² C + G, and the J
are the finite-element matrices in time. Knots are the time points of the discretisation, and steps
the intervals between them. An adjoint, written `x_bar`, is the gradient of a scalar result with
respect to x, as in reverse-mode differentiation.
"""
