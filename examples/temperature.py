"""The paper's model of global temperature (its section 5.2)."""

import numpy as np
import pymc as pm

import pymc_demf as demf

ORDERS = {"baseline": None, "A": (1, 0, 2), "B": (1, 2, 1), "C": (2, 0, 2), "D": (2, 2, 0)}
RADIUS = 6371


def seasons(time, year):
    angle = 2 * np.pi * np.asarray(time) / year
    return np.array([np.ones_like(angle), np.cos(angle), np.sin(angle)])


def covariates(rows, year):
    """Elevation, and a quadratic in the sine of latitude: times each season, if there is a year."""
    north = np.sin(np.radians(rows["lat"].to_numpy()))
    basis = seasons(rows["time"], year) if year else [1]
    return np.column_stack([rows["elevation"], *(b * north**k for b in basis for k in (1, 2))])


def temperature_model(rows, mesh, order, year, seasonal_fields=True):
    """`rows` has lon, lat, elevation (km), time (in steps, of which `year` make one) and y."""
    places, x = rows[["lon", "lat"]], covariates(rows, year)
    with pm.Model() as model:
        eta = pm.Normal("level", 0, 100) + x @ pm.Normal("beta", 0, 10, shape=x.shape[1])
        if seasonal_fields:
            v = demf.Matern(
                "v",
                mesh,
                sigma=demf.PCSigma("sigma_v", upper=5, prob=0.01),
                range_space=demf.PCRange("range_v", lower=600, prob=0.01),
                shape=(3, mesh.n_vertices),
            )
            eta += (demf.project(v, places) * seasons(rows["time"], year)).sum(axis=0)
        if order:
            u = demf.DEMF(
                "u",
                demf.Domain(mesh, np.arange(rows["time"].max() + 1)),
                order,
                sigma=demf.PCSigma("sigma", upper=5, prob=0.01),
                range_space=demf.PCRange("range_space", lower=600, prob=0.01),
                range_time=demf.PCRange("range_time", lower=2 if order[1] else 1, prob=0.01, dim=1),
            )
            eta += demf.project(u, places, rows["time"])
        pm.Normal("y", eta, demf.PCSigma("noise", upper=5, prob=0.01), observed=rows["y"])
    return model
