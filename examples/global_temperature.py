"""The paper's global model on real temperatures: scores, maps and forecasts by horizon.

    python examples/global_temperature.py monthly path/to/ghcnm_1901_1910 [--models baseline B]
    python examples/global_temperature.py daily path/to/global_temp_2011_07

The monthly data are NOAA's GHCN-M (Menne et al., 2018). The daily data are NOAA's GSOD and ECA&D,
as merged by Milan Kilibarda and Tomislav Hengl.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from temperature import ORDERS, RADIUS, covariates, seasons, temperature_model

import pymc_demf as demf


def read_monthly(folder):
    wide = pd.read_csv(folder / "1901-1910.csv.gz")
    rows = wide.melt(["ID", "Year"]).merge(pd.read_csv(folder / "station-metadata.csv.gz"))
    time = 12 * (rows.Year - 1901) + rows.variable.str.removeprefix("VALUE").astype(int) - 1
    return cleaned(rows.LONGITUDE, rows.LATITUDE, rows.STNELEV, time, rows.value / 100)


def read_daily(folder):
    tables = (
        pd.read_csv(folder / x, dtype={"staid": str}) for x in ("dtempc.csv.gz", "stations.csv")
    )
    rows = pd.merge(*tables)
    return cleaned(
        rows.lon, rows.lat, rows.elev_1m, pd.to_datetime(rows.time).dt.day - 1, rows.tempc
    )


def cleaned(lon, lat, metres, time, y):
    """Stations that share their coordinates stay: the model takes any number of rows at a place."""
    rows = pd.DataFrame({"lon": lon, "lat": lat, "elevation": metres / 1000, "time": time, "y": y})
    for reason, is_bad in (
        ("no value", lambda x: x.y.isna()),
        ("an unknown or impossible elevation", lambda x: ~x.elevation.between(-0.45, 6)),
        ("the placeholder position (0, 0)", lambda x: (x.lon == 0) & (x.lat == 0)),
    ):
        print(f"Leaving out {is_bad(rows).sum():,} rows with {reason}.")
        rows = rows[~is_bad(rows)]
    return rows


def plot_maps(idata, model, time, year):
    """The temperature at sea level, and each field's share of it."""
    lon, lat = np.meshgrid(np.arange(-179, 180, 2.0), np.arange(-89, 90, 2.0))
    grid = pd.DataFrame({"lon": lon.ravel(), "lat": lat.ravel(), "elevation": 0, "time": time})
    places = grid[["lon", "lat"]]
    level, beta = (
        idata.posterior[name].mean(("chain", "draw")).values for name in ("level", "beta")
    )
    parts = {}
    if "v" in model.named_vars:
        v = demf.predict(idata, "v", places, model=model, summary=True)
        parts["seasonal fields v"] = seasons(time, year) @ v["mean"].values
    u = demf.predict(idata, "u", places, time, model, summary=True)
    parts["passing field u"] = u["mean"].values
    total = level + covariates(grid, year) @ beta + sum(parts.values())
    panels = {"temperature at sea level": total, **parts, "sd of u": u["sd"].values}
    figure = plt.figure(figsize=(12, 6.5), layout="constrained")
    for i, (title, values) in enumerate(panels.items(), 1):
        ax, limit = figure.add_subplot(2, 2, i, projection="mollweide"), np.abs(values).max()
        colours = {} if "sd" in title else {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
        image = ax.pcolormesh(*np.radians([lon, lat]), values.reshape(lon.shape), **colours)
        figure.colorbar(image, label="°C", shrink=0.7)
        ax.set(title=title, xticks=[], yticks=[])
    return figure


def plot_forecasts(scores):
    figure, axes = plt.subplots(1, 4, figsize=(12, 3), layout="constrained")
    for ax, name in zip(axes, ("MAE", "MSE", "DS", "SCRPS"), strict=True):
        scores[name].mean("origin").plot.line(x="horizon", ax=ax, add_legend=name == "MAE")
    return figure


def main(data, folder, names, vertices, output):
    if data == "monthly":
        rows, year, shown = read_monthly(folder), 12, 72
        forecasts = {"origins": np.arange(23, 114, 7), "horizons": range(1, 7), "window": 14}
    else:
        rows, year, shown = read_daily(folder), None, 5
        forecasts = {"origins": [6, 7, 8], "horizons": [1, 2, 3]}
    mesh, fits, scores = demf.Mesh.sphere(vertices, RADIUS), {}, {}
    output.mkdir(parents=True, exist_ok=True)
    for name in names:
        model = temperature_model(rows, mesh, ORDERS[name], year, seasonal_fields=bool(year))
        print(
            f"{name}: {len(rows):,} rows on {mesh}. {demf.estimate_cost(model, 400, proposals=64)}"
        )
        idata = demf.fit(model, 400, random_seed=1, proposals=64)
        fits[name], posterior = (idata, model), idata.posterior
        parameters = pd.DataFrame({k: x[0] for k, x in posterior.items() if x.ndim == 2})
        print(parameters.agg(["mean", "std"]).round(3), idata.sample_stats.attrs, sep="\n")
        if ORDERS[name]:
            scores[name] = demf.score_forecasts(idata, model, **forecasts)
            plot_maps(idata, model, shown, year).savefig(output / f"{data}_{name}.png")
    table = demf.score_fits(fits, draws=2)
    print(table.round(4).to_string())
    if scores:
        scores = xr.concat(scores.values(), pd.Index(list(scores), name="model"))
        print("CRPS by horizon:", scores["CRPS"].mean("origin").to_pandas().round(3), sep="\n")
        plot_forecasts(scores).savefig(output / f"{data}_forecasts.png")
    return table, scores


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", choices=["monthly", "daily"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--models", nargs="+", choices=ORDERS)
    parser.add_argument("--vertices", type=int)
    parser.add_argument("--output", type=Path, default=Path("output"))
    given = parser.parse_args()
    names, vertices = (list(ORDERS), 150) if given.data == "monthly" else (["B"], 1251)
    main(given.data, given.folder, given.models or names, given.vertices or vertices, given.output)
