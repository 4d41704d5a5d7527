"""Basis functions in space and in time, on which a field is discretised.

In space the basis is linear finite elements with a lumped mass matrix (Lindgren, Rue and Lindström,
2011), optionally with a barrier (Bakka et al., 2019), or eigenfunctions of the Laplacian. A
`Domain` is the tensor product of a spatial and a temporal basis (Lindgren, Bakka, Bolin, Krainski
and Rue, 2024). The package also builds meshes, and the projector matrices that evaluate a field at
given points and times.
"""
