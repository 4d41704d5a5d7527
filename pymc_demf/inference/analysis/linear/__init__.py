"""Extraction of the linear predictors and their sparse design matrix from a PyTensor graph.

The graph is followed from the latent Gaussian terms for as long as its operations are linear in
them. Each operation's sparse Jacobian is applied in turn, as in forward-mode automatic
differentiation.
"""
