"""The paper's global model, simulated from its estimates for model B."""

import numpy as np
import pandas as pd
import pymc as pm
from problems import SHARED, temperature

import pymc_demf as demf

# The paper's estimates. Its text gives the level and the effect of elevation, but no other.
TRUTH = {"noise": 2.06, "sigma": 3.91, "range_space": 2244.12, "range_time": 50.37}
SEASONAL = {"sigma_v": 3.42, "range_v": 2382.76}
LEVEL, BETA = 34.74, np.array([-4.70, -3, -35, -14, -2, -4, 0])


def simulate(vertices=1251, days=365, stations=13567, seasonal_fields=False, kept_days=None):
    rows, mesh = readings(vertices, days, stations, seasonal_fields)
    rows = rows[: (kept_days or days) * stations]
    return temperature.temperature_model(rows, mesh, (1, 2, 1), 365, seasonal_fields)


def variant(vertices, days, stations, order=(1, 2, 1), counts=False, levels=0):
    """Model B's anomalies under another order, as counts, or with `levels` groups of stations."""
    rows, mesh = readings(vertices, days, stations)
    anomaly = (rows["y"] - LEVEL - temperature.covariates(rows, 365) @ BETA).to_numpy()
    with pm.Model() as model:
        theta = {
            name: pm.LogNormal(name, np.log(x)) for name, x in TRUTH.items() if name != "noise"
        }
        u = demf.DEMF("u", demf.Domain(mesh, range(days)), order, **theta)
        eta = pm.Normal("level", 0, 10) + demf.project(u, rows[["lon", "lat"]], rows["time"])
        if levels:
            eta += pm.Normal("groups", shape=levels)[np.tile(np.arange(stations) % levels, days)]
        if counts:
            seen = np.random.default_rng(0).poisson(np.exp(anomaly / 4))
            pm.Poisson("y", pm.math.exp(eta / 4), observed=seen)
        else:
            pm.Normal("y", eta, pm.LogNormal("noise"), observed=anomaly)
    return model


def readings(vertices, days, stations, seasonal_fields=False):
    """Every station on every day. The stations are real ones, and so as unevenly spread."""
    rng, mesh = np.random.default_rng(0), demf.Mesh.sphere(vertices, temperature.RADIUS)
    sites = pd.read_csv(SHARED / "data/ghcnm_1901_1910/station-metadata.csv.gz")
    sites = sites[sites.STNELEV.between(-450, 6000)].sample(stations, random_state=0)
    columns = {"lon": sites.LONGITUDE, "lat": sites.LATITUDE, "elevation": sites.STNELEV / 1000}
    rows = pd.DataFrame({name: np.tile(x, days) for name, x in columns.items()})
    rows["time"] = np.repeat(np.arange(days), stations)

    theta = {name: x for name, x in TRUTH.items() if name != "noise"}
    u = demf.DEMF.dist(
        demf.Domain(mesh, range(days)), **theta, method="auto" if vertices < 5000 else "cholesky"
    )
    field = pm.draw(u, random_seed=rng, mode="FAST_COMPILE")
    if seasonal_fields:
        v = demf.Matern.dist(mesh, sigma=SEASONAL["sigma_v"], range_space=SEASONAL["range_v"])
        field += temperature.seasons(range(days), 365).T @ pm.draw(v, 3, random_seed=rng)
    at_sites = field @ mesh.projector(sites[["LONGITUDE", "LATITUDE"]]).T
    mean = LEVEL + temperature.covariates(rows, 365) @ BETA + at_sites.ravel()
    rows["y"] = rng.normal(mean, TRUTH["noise"])
    return rows, mesh
