"""Running graphs on NumPy, with no compiler.

A likelihood's third derivative can take minutes to build and compile, while its evaluation is a
small share of a factorisation. So the graphs around the integral are interpreted.
"""
