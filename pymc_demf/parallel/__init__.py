"""Execution of tasks in this process, on a `concurrent.futures` executor, or on a Dask cluster.

`workers` maps independent tasks over one shared object. `runners` runs tasks that depend on each
other's results, which lets one factorisation be split over a cluster.
"""
