"""The distributions and functions with which users build a PyMC model.

`DEMF` is the space-time field of Lindgren, Bakka, Bolin, Krainski and Rue (2024), and `Matern` is
the spatial SPDE field of Lindgren, Rue and Lindström (2011). `project` and `conditional` evaluate a
field at given locations and times. The package also has penalised-complexity priors (Simpson et
al., 2017; Fuglstad et al., 2019) and the Tweedie distribution (Dunn and Smyth, 2005).
"""
