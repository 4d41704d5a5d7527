"""The paper's global model on real temperatures: scores, maps and forecasts by horizon.

python examples/global_temperature.py monthly [--models baseline B]
python examples/global_temperature.py daily
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from temperature import ORDERS, RADIUS, covariates, seasons, temperature_model

import pymc_demf as demf


def beyond_neighbours(rows):
    """How far each value, at sea level, lies outside those of the eight nearest at its time.

    One station reports 16 °C in the Antarctic winter. Left in, it and a few like it double σ.
    """
    gaps = []
    for _, now in rows.groupby("time"):
        lon, lat = np.radians([now.lon, now.lat])
        xyz = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        y = now.y + 6.5 * now.elevation
        near = np.sort(y.to_numpy()[KDTree(xyz).query(xyz, 9)[1]])  # the row itself is among them
        gaps.append(np.maximum(y - near[:, -2], near[:, 1] - y))
    return pd.concat(gaps).loc[rows.index]


def cleaned(rows):
    """Stations that share their coordinates stay: the model takes any number of rows at a place."""
    steps = rows.time.rank(method="dense").astype(int) - 1  # no month or day is missing
    rows = rows.assign(elevation=rows.elevation / 1000, time=steps, y=rows.temperature)
    for reason, is_bad in (
        ("no value", lambda x: x.y.isna()),
        ("an unknown or impossible elevation", lambda x: ~x.elevation.between(-0.45, 6)),
        ("the placeholder position (0, 0)", lambda x: (x.lon == 0) & (x.lat == 0)),
        ("a value over 20 °C beyond all its neighbours'", lambda x: beyond_neighbours(x) > 20),
    ):
        bad = is_bad(rows)
        print(f"Leaving out {bad.sum():,} rows with {reason}.")
        rows = rows[~bad]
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
        demf.plots.scores(scores, name, ax=ax)
    return figure


def main(data, names, vertices, output):
    rows = cleaned(demf.datasets.load(f"{data}_temperature"))
    if data == "monthly":
        year, shown = 12, 72
        forecasts = {"origins": np.arange(23, 114, 7), "horizons": range(1, 7), "window": 14}
    else:
        year, shown = None, 5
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
            scores[name] = demf.score_forecasts(idata, model, fields="u", **forecasts)
            plot_maps(idata, model, shown, year).savefig(output / f"{data}_{name}.png")
    table = demf.score_fits(fits, draws=2)
    print(table.round(4).to_string())
    if scores:
        by_horizon = {name: x["CRPS"].mean("origin").to_pandas() for name, x in scores.items()}
        print("CRPS by horizon:", pd.DataFrame(by_horizon).T.round(3), sep="\n")
        plot_forecasts(scores).savefig(output / f"{data}_forecasts.png")
    return table, scores


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", choices=["monthly", "daily"])
    parser.add_argument("--models", nargs="+", choices=ORDERS)
    parser.add_argument("--vertices", type=int)
    parser.add_argument("--output", type=Path, default=Path("output"))
    given = parser.parse_args()
    names, vertices = (list(ORDERS), 100) if given.data == "monthly" else (["B"], 1251)
    main(given.data, given.models or names, given.vertices or vertices, given.output)
