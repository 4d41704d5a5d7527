"""How much Pacific cod is there? sdmTMB's Tweedie index, with a map.

    python benchmarks/cod_biomass.py path/to/folder

The folder holds pcod.csv and qcs_grid.csv: a survey by Fisheries and Oceans Canada, as packaged
with sdmTMB.
"""

import argparse
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_demf as demf

CELL_KM2, XY = 4, ["X", "Y"]


def tweedie_model(tows, mesh):
    """A level for each year, a spatial field, and a new field each year with the same range."""
    survey, years = pd.factorize(tows.year, sort=True)
    with pm.Model(coords={"surveyed": years}) as model:
        xy, year = pm.Data("xy", tows[XY]), pm.Data("year", tows.year)
        reach = demf.PCRange("range", lower=5, prob=0.05)
        spatial = demf.Matern(
            "spatial",
            mesh,
            sigma=demf.PCSigma("sigma_spatial", upper=5, prob=0.05),
            range_space=reach,
        )
        yearly = demf.Matern(
            "yearly",
            demf.Domain(mesh, years),
            in_time="independent",
            sigma=demf.PCSigma("sigma_yearly", upper=5, prob=0.05),
            range_space=reach,
        )
        level = pm.Normal("level", 0, 10, dims="surveyed")[pm.Data("survey", survey)]
        log_mean = level + demf.project(spatial, xy) + demf.project(yearly, xy, year)
        mean = pm.Deterministic("mean", pm.math.exp(pm.Deterministic("log_mean", log_mean)))
        phi, power = pm.LogNormal("phi", 2, 1), pm.Uniform("power", 1, 2)
        demf.Tweedie("density", mean, phi, power, observed=tows.density)
    return model


def cells_of(grid, years):
    """The model's containers for every cell of the grid in every year."""
    rows = grid[XY].merge(pd.DataFrame({"year": years, "survey": range(len(years))}), "cross")
    return {"xy": rows[XY], "year": rows.year, "survey": rows.survey}


def index(idata, model, cells):
    return demf.total(
        idata, "mean", data=cells, weights=CELL_KM2 / 1000, by=cells["year"], model=model
    )


def main(folder, output):
    tows, grid = (pd.read_csv(folder / name) for name in ("pcod.csv", "qcs_grid.csv"))
    model = tweedie_model(
        tows, demf.Mesh.from_points(tows[XY], max_edge=1000, offset=(20, 0), cutoff=10)
    )
    idata = demf.fit(model, random_seed=1)
    print(az.summary(idata, var_names=["~spatial", "~yearly", "~mean"], kind="stats"))

    years = np.unique(tows.year)
    cells = cells_of(grid, years)
    tonnes = index(idata, model, cells)
    table = tonnes.quantile([0.025, 0.975], ("chain", "draw")).T.to_pandas()
    table.insert(0, "mean", tonnes.mean(("chain", "draw")))
    print("Total biomass in tonnes:", table.round(), sep="\n")

    output.mkdir(parents=True, exist_ok=True)
    demf.plots.total(tonnes).figure.savefig(output / "cod_index.png", dpi=120)
    maps = demf.plots.maps(idata, "log_mean", years[[0, -1]], model, data=cells)
    maps[0, 0].figure.savefig(output / "cod_density.png", dpi=120)
    return table


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--output", type=Path, default=Path("output"))
    arguments = parser.parse_args()
    main(arguments.folder, arguments.output)
