"""How much Pacific cod is there? A hurdle model, a map, and total biomass for every year.

    python examples/cod_biomass.py path/to/folder

The folder holds pcod.csv and qcs_grid.csv: a survey by Fisheries and Oceans Canada, as packaged
with sdmTMB. The mesh is kept coarse for speed: the amount caught varies over shorter distances
than it resolves, so refine it before relying on that field's ranges.
"""

import argparse
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from cod import design, survey_mesh
from matplotlib.colors import LogNorm
from scipy.special import expit

import pymc_demf as demf

CELL_KM2 = 4
SAMPLES = ("chain", "draw")


def hurdle_model(tows, mesh):
    """A field and a depth curve for whether a tow finds cod, and others for how much it finds."""
    domain = demf.Domain(mesh, times=np.arange(tows.year.min(), tows.year.max() + 1))

    def predictor(part, rows):
        u = demf.DEMF(
            f"{part}_u",
            domain,
            sigma=demf.PCSigma(f"{part}_sigma", upper=5, prob=0.05),
            range_space=demf.PCRange(f"{part}_range_space", lower=10, prob=0.05),
            range_time=demf.PCRange(f"{part}_range_time", lower=1, prob=0.05, dim=1),
        )
        beta = pm.Normal(f"{part}_beta", 0, 5, dims="term")
        return design(rows) @ beta + demf.project(u, rows[["X", "Y"]], rows.year)

    with pm.Model(coords={"term": ["intercept", "depth", "depth²"]}) as model:
        pm.Bernoulli("present", logit_p=predictor("presence", tows), observed=tows.present)
        caught, shape = tows[tows.density > 0], pm.LogNormal("shape", 0, 1)
        mean = pm.math.exp(predictor("amount", caught))
        pm.Gamma("density", shape, shape / mean, observed=caught.density)
    return model


def density(idata, model, grid, year):
    """Draws of the expected kg/km² in each cell."""
    covariates = xr.DataArray(design(grid), dims=("point", "term"))
    logit, log_amount = (
        demf.predict(idata, model[f"{part}_u"], grid[["X", "Y"]], year)
        + idata.posterior[f"{part}_beta"].dot(covariates)
        for part in ("presence", "amount")
    )
    return expit(logit) * np.exp(log_amount)


def biomass(idata, model, grid, years):
    """Quantiles of the total, in tonnes."""
    totals = (density(idata, model, grid, year).sum("point") * CELL_KM2 / 1000 for year in years)
    quantiles = [total.quantile([0.05, 0.5, 0.95]).values for total in totals]
    return pd.DataFrame(quantiles, pd.Index(years, name="year"), ["5%", "median", "95%"])


def plot(grid, table):
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
    cells = grid.pivot(index="Y", columns="X", values="density")
    image = left.pcolormesh(cells.columns, cells.index, cells, norm=LogNorm(0.1))
    figure.colorbar(image, label="kg/km²", extend="min")
    left.set(aspect=1, title=f"Median density, {table.index[-1]}")
    left.set(xlabel="km east", ylabel="km north")
    right.fill_between(table.index, table["5%"], table["95%"], alpha=0.3, label="90% interval")
    right.plot(table["median"], label="median")
    right.plot(table["median"][table.surveyed], "ko", label="surveyed")
    right.set(title="Total biomass", ylabel="tonnes", ylim=0)
    right.legend()
    return figure


def main(folder, output):
    tows, grid = (pd.read_csv(folder / name) for name in ("pcod.csv", "qcs_grid.csv"))
    model = hurdle_model(tows, survey_mesh(pd.concat([tows, grid])))
    idata = demf.fit(model, random_seed=1)
    print(az.summary(idata, var_names=["~presence_u", "~amount_u"], kind="stats"))

    years = np.arange(tows.year.min(), tows.year.max() + 1)
    table = biomass(idata, model, grid, years).assign(surveyed=np.isin(years, tows.year))
    print("Total biomass in tonnes:", table.round(), sep="\n")
    latest = density(idata, model, grid, years[-1]).median(SAMPLES)
    output.mkdir(parents=True, exist_ok=True)
    plot(grid.assign(density=latest), table).savefig(output / "cod_biomass.png", dpi=120)
    return table


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--output", type=Path, default=Path("output"))
    arguments = parser.parse_args()
    main(arguments.folder, arguments.output)
