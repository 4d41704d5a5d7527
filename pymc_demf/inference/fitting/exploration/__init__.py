"""The exploration of the hyperparameters' posterior, and the store of its evaluations.

A quasi-Newton search (Nocedal and Wright, 2006) finds the mode, and a surrogate interpolates around
it. Pareto-smoothed importance sampling (Vehtari et al., 2024) follows if that is not enough.
"""
