"""Fill the gaps in a gridded table, with a model that is chosen from the known pixels alone.

python examples/gridded.py                       # satellite temperatures under clouds
python examples/gridded.py --table FILE --columns X Y VALUE

The table has a row for each pixel, and NaN for the values to be filled. Each candidate model is
fitted with further pixels hidden, in blocks of the gaps' own shapes. The one that predicts those
best is fitted to all the known pixels.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_demf as demf

# A field of order 1.5 is a sum of three, so for the same cost its mesh has a third of the vertices.
CANDIDATES = {
    "one field": {"order": 2, "vertices": 17_000, "flexible": False},
    "two fields, anisotropic": {"order": 2, "vertices": 17_000, "flexible": True},
    "the same, but rough": {"order": 1.5, "vertices": 6_000, "flexible": True},
}


def in_pixels(table, x, y, value):
    """Return the table with the columns i and j, which count pixels, and z."""
    places = {}
    for name, column in (("i", table[x]), ("j", table[y])):
        steps = np.diff(np.unique(column))
        count = np.rint(np.ptp(column) / np.median(steps[steps > steps.max() / 100]))
        places[name] = np.rint((column - column.min()) / np.ptp(column) * count).astype(int)
    return pd.DataFrame(places | {"z": table[value]})


def lattice(sides, spacing, margin):
    """Return a mesh that is regular over the pixels, and whose cells double in the margin."""
    outside = np.cumsum(spacing * 2.0 ** np.arange(1, 20))
    outside = outside[: np.searchsorted(outside, margin) + 1]
    axes = [
        np.r_[-outside[::-1], np.linspace(0, side, round(side / spacing) + 1), side + outside]
        for side in sides
    ]
    vertices = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    index = np.arange(vertices.size // 2).reshape(vertices.shape[:2])
    a, b, c, d = (
        x.ravel() for x in (index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:])
    )
    return demf.Mesh(vertices.reshape(-1, 2), np.r_[np.c_[a, b, c], np.c_[a, c, d]])


def model_of(known, sides, order, vertices, flexible):
    """A linear trend and a field. A flexible model adds anisotropy and a field of long range."""
    sd, size = known.z.std(), np.sqrt(np.prod(sides))
    spacing = max(1, size / np.sqrt(vertices))
    with pm.Model() as model:
        demf.Matern(
            "fine",
            lattice(sides, spacing, size / 6),
            order=order,
            sigma=demf.PCSigma("sigma", upper=2 * sd, prob=0.05),
            range_space=demf.PCRange("range", lower=2 * spacing, prob=0.05),
            anisotropy=pm.Normal("anisotropy", 0, 0.5, shape=2) if flexible else None,
            **({"method": "rational", "poles": 2} if order % 1 else {}),
        )
        if flexible:
            demf.Matern(
                "wide",
                lattice(sides, size / 15, size / 2),
                sigma=demf.PCSigma("sigma_wide", upper=2 * sd, prob=0.05),
                range_space=demf.PCRange("range_wide", lower=size / 5, prob=0.05),
            )
        formula = "i + j + fine(i, j)" + " + wide(i, j)" * flexible
        mean = demf.linear_predictor(
            "mean", formula, known, scale=max(sd, abs(known.z.mean()) / 10)
        )
        pm.Normal("z", mean, demf.PCSigma("noise", upper=sd, prob=0.05), observed=known.z)
    return model


def filled(pixels, hidden, options):
    """Return the predictive mean and sd at the `hidden` pixels, from the known ones elsewhere."""
    model = model_of(pixels[~hidden].dropna(), pixels[["i", "j"]].max().to_numpy(), **options)
    idata = demf.fit(model, draws=400, random_seed=0)
    return demf.predict(idata, "z", data=pixels[hidden], model=model, summary=True, random_seed=0)


def scores(mean, sd, truth):
    """Return the RMSE, and the share of the known `truth` that lies in the 95% intervals."""
    errors = np.asarray(mean) - np.asarray(truth)
    known = np.isfinite(errors)
    inside = np.abs(errors) < 1.96 * np.asarray(sd)
    return {"rmse": np.sqrt(np.mean(errors[known] ** 2)), "coverage": inside[known].mean()}


def compare(pixels):
    """Return each candidate's scores on the known pixels that the gaps hide when moved."""
    gaps = np.zeros(pixels[["i", "j"]].max() + 1, bool)
    gaps[pixels.i, pixels.j] = pixels.z.isna()
    moved = np.roll(gaps, np.array(gaps.shape) // 2, (0, 1))[pixels.i, pixels.j]
    if not (hidden := moved & pixels.z.notna()).any():
        raise ValueError("The gaps hide no known pixel when moved. Are there any gaps?")
    found = {name: filled(pixels, hidden, options) for name, options in CANDIDATES.items()}
    return pd.DataFrame(
        {k: scores(x["mean"], x["sd"], pixels.z[hidden]) for k, x in found.items()}
    ).T


def main(table, columns):
    pixels = in_pixels(table, *columns)
    print(comparison := compare(pixels))
    found = filled(pixels, gaps := pixels.z.isna(), CANDIDATES[comparison.rmse.idxmin()])
    return table[gaps].assign(mean=found["mean"].values, sd=found["sd"].values)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--table", type=Path)
    parser.add_argument("--columns", nargs=3, default=["lon", "lat", "seen"])
    parser.add_argument("--output", type=Path, default=Path("output"))
    given = parser.parse_args()
    if given.table:
        result = main(pd.read_csv(given.table), given.columns)
    else:
        rows = demf.datasets.load("satellite")
        result = main(rows.assign(seen=rows.temperature.mask(rows.cloud)), given.columns)
        print(scores(result["mean"], result["sd"], result.temperature))
    given.output.mkdir(parents=True, exist_ok=True)
    result.to_csv(given.output / "filled.csv", index=False)
