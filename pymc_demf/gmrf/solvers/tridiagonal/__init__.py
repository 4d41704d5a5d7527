"""Conditioning by block-tridiagonal Cholesky factorisation, for many observations per time knot.

In time order, the posterior precision is an arrowhead matrix H = [[T, E], [Eᵀ, F]]. T is
block-tridiagonal and belongs to the space-time fields. The sparse *border* E, F belongs to the
time-invariant fields and the random effects. Entries of H⁻¹ come from Takahashi's recursions
(Takahashi, Fagan and Chin, 1973).

Large blocks are eliminated from both ends of time, in a two-sided (twisted) factorisation whose two
*halves* end in the same *middle block*. Otherwise there is a single "half", which covers all the
blocks, and the last block takes the middle block's role.

Each half is cut into *time partitions*, each of which begins with the last block of the previous
one. H is a sum of one matrix for each partition. A partition can therefore be assembled and
factorised alone, given the Schur complement that the earlier ones leave on its first block. If
memory is short, it is factorised again whenever it is needed. On a cluster it has a worker of its
own, and inner partitions are first *condensed* onto their two end blocks, which is the nested
dissection of Serinv (Maillou et al., 2025).
"""
