"""MCMC on the exact posterior, by the sampler that suits the model.

The samplers are pseudo-marginal Metropolis-Hastings with independent proposals (Andrieu and
Roberts, 2009), and NUTS (Hoffman and Gelman, 2014) on the marginal or the whole model.
"""
