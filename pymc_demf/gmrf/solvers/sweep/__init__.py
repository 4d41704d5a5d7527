"""Conditioning by a dense sweep over the knots, which suits many rows for each knot.

In time order H is block-tridiagonal, with a sparse border for what has no time. The blocks are
swept from one end, or from both, in *arms* that end in the same block, the *joint*. An arm is cut
into *stretches*, of which each begins with the last block of the one before. H is the sum of a
matrix on each stretch. So a stretch can be assembled and swept alone, given what the sweep brings
to its first block: again and again if memory is short, or on a worker of its own.
"""
