"""Map the 2009 El Niño from 80 scattered sites, and validate the map at 40 others.

    python -m pymc_demf.demo

The data are the Met Office's OSTIA sea surface temperatures, as packaged in iris-sample-data.
"""

import argparse
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_demf as demf
from pymc_demf import datasets
from pymc_demf.checks import optional

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_XY = ["longitude", "latitude"]
_MONTH = "2009-12"


def _model(train: pd.DataFrame, harmonics: demf.Harmonics) -> pm.Model:
    """Return a PyMC model of sea temperature anomalies: a space-time Matérn field plus noise.

    `train` holds the observations, and `harmonics` is the field's basis in space.
    """
    domain = demf.Domain(harmonics, times=train.time.unique(), time_basis="exact")
    with pm.Model() as model:
        u = demf.DEMF(
            "u",
            domain,
            order=(1, 0, 2),
            sigma=demf.PCSigma("sigma", upper=3, prob=0.05),
            range_space=demf.PCRange("range_space", lower=5, prob=0.05),  # degrees
            range_time=demf.PCRange("range_time", lower=30, prob=0.05, dim=1),  # days
        )
        noise = demf.PCSigma("noise", upper=1, prob=0.05)
        pm.Normal("y", demf.project(u, train[_XY], train.time), noise, observed=train.anomaly)
    return model


def _plot(plt: ModuleType, month: pd.DataFrame, train: pd.DataFrame) -> "Figure":
    """Return a figure that maps a month's sea temperature anomalies, posterior mean and sd.

    `month` has a row for each grid cell, with all three values. The locations of the training data
    `train` are marked on the map of the mean. `plt` is `matplotlib.pyplot`.
    """
    figure, axes = plt.subplots(3, figsize=(11, 5), sharex=True, layout="constrained")
    signed: dict[str, str | float] = {"cmap": "RdBu_r", "vmin": -3, "vmax": 3}
    panels: list[tuple[str, str, Mapping[str, str | float]]] = [
        ("anomaly", f"Sea surface temperature anomaly, {_MONTH}", signed),
        ("mean", "Posterior mean, from the marked sites", signed),
        ("sd", "Posterior sd", {}),
    ]
    for ax, (column, title, colours) in zip(axes, panels, strict=True):
        table = month.pivot(index="latitude", columns="longitude", values=column)
        figure.colorbar(ax.pcolormesh(table.columns, table.index, table, **colours), label="°C")
        ax.set(title=title, ylabel="°N")
    axes[1].plot(train.longitude, train.latitude, "k.")
    axes[2].set_xlabel("°E")
    return figure


def _main(output: Path) -> float:
    """Fit a space-time field to sea temperature anomalies, print a summary, and save maps of it.

    The maps go to demo.png in the folder `output`. Return the RMSE at held-out sites, divided by
    the standard deviation of their anomalies.
    """
    plt, rows = optional("matplotlib.pyplot", "The demo"), datasets.load("sea_temperature")
    sites = rows[_XY].drop_duplicates().sample(120, random_state=0)
    train, held_out = rows.merge(sites[:80]), rows.merge(sites[80:])
    # The region is a rectangle, so a cosine basis can replace a mesh, and it gives smooth maps.
    harmonics = demf.Harmonics.rectangle(
        rows[_XY].min() - [25, 12], rows[_XY].max() + [25, 12], 300
    )
    print(f"{len(train)} observations. The first run also compiles the numerics.")
    model = _model(train, harmonics)
    idata = demf.fit(model, random_seed=1)
    print(az.summary(idata, var_names=["~u"], kind="stats"))
    print("The ranges are in degrees and in days.")

    predicted = demf.predict(idata, model["u"], held_out[_XY], held_out.time, summary=True)["mean"]
    error, sd = np.sqrt(np.mean((predicted.values - held_out.anomaly) ** 2)), held_out.anomaly.std()
    print(f"RMSE at held-out sites: {error:.2f} °C, where the sd is {sd:.2f} °C")

    month = rows[rows.time.dt.to_period("M") == _MONTH]
    mapped = demf.predict(idata, model["u"], month[_XY], month.time, summary=True)
    output.mkdir(parents=True, exist_ok=True)
    _plot(plt, month.assign(mean=mapped["mean"], sd=mapped["sd"]), train).savefig(
        output / "demo.png"
    )
    print(f"Saved {output / 'demo.png'}")
    return error / sd


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, default=Path("output"))
    _main(parser.parse_args().output)
