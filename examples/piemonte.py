"""Daily PM10 in Piemonte: fit, check at held-out stations, map a day and forecast a week.

    python examples/piemonte.py path/to/piemonte [--models A B C D]

The data are those of Cameletti, Lindgren, Simpson and Rue (2013).
"""

import argparse
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import shapely

import pymc_demf as demf

MODELS = {"A": (1, 0, 2), "B": (1, 2, 1), "C": (2, 0, 2), "D": (2, 2, 0)}
COVARIATES = ["A", "WS", "TEMP", "HMIX", "PREC", "EMI"]
XY = ["UTMX", "UTMY"]
PARAMETERS = ["noise", "station_sd", "sigma", "range_space", "range_time", "beta"]


def read(path):
    rows = pd.read_csv(path)
    return rows.assign(day=pd.to_datetime(rows.Date, format="%d/%m/%y"))


def data_for(rows, train):
    """The model's containers: an intercept, and covariates standardised as in the training rows."""
    scaled = (rows[COVARIATES] - train[COVARIATES].mean()) / train[COVARIATES].std()
    return {
        "x": np.column_stack([np.ones(len(rows)), scaled]),
        "xy": rows[XY],
        "day": (rows.day - train.day.min()).dt.days,
    }


def pm10_model(train, mesh, order, with_stations=False):
    domain = demf.Domain(mesh, times=train.day.drop_duplicates())
    seen = train.dropna(subset="PM10")
    with pm.Model(coords={"term": ["intercept", *COVARIATES]}) as model:
        u = demf.DEMF(
            "u",
            domain,
            order=order,
            sigma=demf.PCSigma("sigma", upper=5, prob=0.05),
            range_space=demf.PCRange("range_space", lower=150, prob=0.05),
            range_time=demf.PCRange("range_time", lower=10, prob=0.05, dim=1),
        )
        beta = pm.Normal("beta", 0, np.sqrt(1000), dims="term")
        x, xy, day = (pm.Data(*item) for item in data_for(seen, train).items())
        mu = x @ beta + demf.project(u, xy, day)
        if with_stations:
            station, names = pd.factorize(seen["Station.ID"])
            sd = demf.PCSigma("station_sd", upper=1, prob=0.05)
            mu += pm.Normal("offset", 0, sd, shape=len(names))[pm.Data("station", station)]
        noise = demf.PCSigma("noise", upper=1, prob=0.05)
        pm.Normal("y", mu, noise, observed=np.log(seen.PM10))
    return model


def log_pm10(idata, model, rows, train, station=None):
    """Quantiles of new measurements at new stations, or with `station` at a fitted one."""
    data = data_for(rows, train) | {"station": station or 0}
    redraw = "offset" if station is None else ()
    return demf.predict(
        idata,
        "y",
        model=model,
        data=data,
        redraw=redraw,
        summary=True,
        quantiles=[0.025, 0.5, 0.975],
        random_seed=1,
    )["quantiles"].values


def validate(idata, model, held_out, train):
    """The error in log PM10, and the coverage of 95% predictive intervals."""
    rows = held_out.dropna(subset="PM10")
    (low, median, high), truth = log_pm10(idata, model, rows, train), np.log(rows.PM10.to_numpy())
    return {
        "rmse": np.sqrt(np.mean((median - truth) ** 2)),
        "coverage": np.mean((low < truth) & (truth < high)),
    }


def plot(idata, model, train, folder):
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.6), layout="constrained")
    border = pd.read_csv(folder / "Piemonte_borders.csv")
    grid = pd.read_csv(folder / "covariate_grid_day122.csv").assign(day=pd.Timestamp("2006-01-30"))
    # No station lies above 552 m, so the mountains would be an extrapolation.
    inside = plt.Polygon(border).get_path().contains_points(grid[XY])
    lowland = grid[inside & (grid.A < 1000)]
    grid.loc[lowland.index, "PM10"] = np.exp(log_pm10(idata, model, lowland, train)[1])
    table = grid.pivot(index="UTMY", columns="UTMX", values="PM10")
    figure.colorbar(left.pcolormesh(table.columns, table.index, table), label="PM10 (µg/m³)")
    left.plot(*border.to_numpy().T, "k", linewidth=0.6)
    left.plot(train.UTMX, train.UTMY, "w.", markeredgecolor="k")
    left.set(aspect=1, title="30 January 2006, below 1000 m", xlabel="km east", ylabel="km north")

    # Next week's weather is unknown, so the covariates stay at the station's recent mean.
    recent = train[train["Station.ID"] == 1].tail(28)
    days = pd.date_range(recent.day.iloc[-1], periods=8)[1:]
    week = pd.DataFrame({"day": days, **recent[COVARIATES].mean(), **recent[XY].iloc[0]})
    rows = pd.concat([recent, week])
    low, median, high = np.exp(log_pm10(idata, model, rows, train, station=0))
    right.fill_between(rows.day, low, high, alpha=0.3, label="95% interval")
    right.plot(rows.day, median, label="median")
    right.plot(recent.day, recent.PM10, "k.", label="measured")
    right.axvline(recent.day.iloc[-1], color="grey", linestyle=":")
    right.set(title="Station 1, with a week's forecast", ylabel="PM10 (µg/m³)")
    right.tick_params("x", rotation=30)
    right.legend()
    return figure


def main(folder, names, output):
    train = read(folder / "Piemonte_data_byday.csv")
    held_out = read(folder / "Piemonte_data_byday_validation.csv")
    border = pd.read_csv(folder / "Piemonte_borders.csv")
    # A vertex at each station lets neighbouring stations differ.
    region = shapely.MultiPoint(border.to_numpy()).convex_hull.buffer(10).simplify(8)
    mesh = demf.Mesh.from_points(train[XY], (60, 200), offset=200, cutoff=5, boundary=region)
    print(mesh)
    scores, fits = {}, {}
    for name in names:
        model = pm10_model(train, mesh, MODELS[name], with_stations=True)
        idata = demf.fit(model, random_seed=1)
        print(az.summary(idata, var_names=PARAMETERS, kind="stats"))
        scores[name] = validate(idata, model, held_out, train)
        if len(names) > 1:
            fits[name] = demf.leave_one_out(idata, model)
        output.mkdir(parents=True, exist_ok=True)
        plot(idata, model, train, folder).savefig(output / f"piemonte_{name}.png", dpi=120)
    print("At the ten held-out stations:", pd.DataFrame(scores).T.round(3), sep="\n")
    if fits:
        print(az.compare(fits))
    return scores


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=["A"])
    parser.add_argument("--output", type=Path, default=Path("output"))
    arguments = parser.parse_args()
    main(arguments.folder, arguments.models, arguments.output)
