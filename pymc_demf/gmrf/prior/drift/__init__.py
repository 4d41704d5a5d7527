"""Fields that a velocity carries along, by a scheme that loses none of their variance.

Let w be the coefficients of the spatial eigenvectors, each scaled to unit variance, and D the
diagonal matrix of their decay rates. Then dw = −(D + Ω) w dt + √(2D) dW, where the advection Ω is
skew-symmetric and linear in the velocity. A step Δ has the transition Φ = exp(−Δ(D + Ω)), and
innovations with the covariance I − ΦΦᵀ. So at every knot the field has the distribution that it
has at rest, and only the transition depends on the velocity.
"""
