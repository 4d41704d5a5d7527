"""The real data sets that the tutorials use, downloaded from their owners' repositories.

Each file is downloaded once into pooch's cache, and its checksum is verified. If the environment
variable `PYMC_DEMF_DATA` names a folder, files are read from there, and nothing is downloaded.
"""

import gzip
import hashlib
import io
import os
import warnings
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_demf.checks import optional
from pymc_demf.results.progress import log

__all__ = ["load"]

_HOST = "https://raw.githubusercontent.com"
_INLA = "hrue/r-inla/3973ce5e00819e0f5ea1c09fb7c99c4b49b7b817/r-inla.org/case-studies/Cameletti2012"
_SDMTMB = "sdmTMB/sdmTMB/d80470a2311333d3c77a284bb3eccd7c1530ac23/data"
_OLD_SDMTMB = "sdmTMB/sdmTMB/97ec6f1225f6ac95cd0084031ca4890b7c66ac37/data"
_GHCN = "PhilChodrow/PIC16B/7d12d32e070e7ff3840b971c0ce4185ef1911796/datasets/noaa-ghcn"
_RADAR = "andrewzm/STRbook/25d6ac6ffe7612a68b3c13ffa2106a3fccf804f6/data"
_HEATON = "finnlindgren/heatoncomparison/32a64d27fad5b3acf95c73b8ca9d9cc035219769/Data"
_INLABRU = "cran/inlabru/88e568673ca9f450c7bec2c6afdb76aa2add9ef1/data"
_METEO = "cran/meteo/bba8385d16d9485302412f8003428024bbead1e3/data"


class _File(NamedTuple):
    """A data file: its path on the host, its path within `PYMC_DEMF_DATA`, and its checksum."""

    remote: str
    local: str
    sha256: str  # The checksum of the published file.
    converted: bool = False  # Whether the local copy is a CSV of an R file, checked by its totals.
    part: str = ""  # Which table to take, if the R file holds a list of them.


class _Set(NamedTuple):
    """A data set: its files, the function that builds one table from them, and its attribution."""

    build: Callable[..., pd.DataFrame]
    credit: str
    files: tuple[_File, ...] = ()


def load(name: str) -> pd.DataFrame:
    """Load one of the tutorials' data sets as a table, downloading it on first use.

    The data are not cleaned: missing values and placeholders are as their owners left them.

    Parameters
    ----------
    name : str
        The name of the data set.

        - "sea_temperature": two years of monthly sea surface temperature anomalies on a grid in the
          equatorial Pacific. It comes from the package iris-sample-data, and needs no download.
        - "piemonte", "piemonte_validation", "piemonte_border": daily PM10 concentrations at 24
          stations and at 10 validation stations, and the region's outline, with coordinates in km.
        - "cod", "cod_grid", "cod_coast": a trawl survey of Pacific cod, its prediction grid, and
          the coastline.
        - "monthly_temperature": monthly temperatures at land stations worldwide, 1901 to 1910.
        - "daily_temperature": daily temperatures at land stations worldwide, 1 to 12 July 2011.
        - "radar": twelve images of radar reflectivity over Sydney, ten minutes apart.
        - "satellite": land surface temperatures on 500 × 300 pixels, some of them under clouds.
        - "gorillas", "gorillas_border": nests in a sanctuary in Cameroon, and its outline, in km.


    Returns
    -------
    pandas.DataFrame
        The data. Their source is logged, and is also kept in `attrs["credit"]`.

    Examples
    --------
    >>> import pymc_demf as demf
    >>> table = demf.datasets.load("sea_temperature")
    >>> sorted(table.columns)
    ['anomaly', 'latitude', 'longitude', 'time']
    """
    if name not in _SETS:
        raise ValueError(f"`name` must be one of {list(_SETS)}, not {name!r}.")
    build, credit, files = _SETS[name]
    table = build(*map(_read, files))
    table.attrs["credit"] = credit
    log.info(f"Data: {credit}")
    return table


def _read(file: _File) -> pd.DataFrame:
    """Read a CSV or R data file as a table, downloading it if necessary.

    Raise ValueError if its checksum differs from the published file's. Local CSV conversions of R
    files are exempt from that check.
    """
    path = _find(file)
    try:
        content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    except (EOFError, gzip.BadGzipFile, zlib.error):
        content = b""
    is_from_r = path.suffix in (".rda", ".RData")
    converted = file.converted and not is_from_r
    if not content or not (converted or file.sha256 == hashlib.sha256(content).hexdigest()):
        raise ValueError(
            f"{path} is not the published file: it is damaged, or was saved again by another "
            f"program. Fetch it from {_HOST}/{file.remote}."
        )
    if not is_from_r:
        return pd.read_csv(io.BytesIO(content), dtype={"staid": str})
    with warnings.catch_warnings():
        # rdata warns about the R classes that it reads as plain lists.
        warnings.simplefilter("ignore", UserWarning)
        [table] = optional("rdata", "Reading R's data").read_rda(io.BytesIO(content)).values()
    return (table[file.part] if file.part else table).rename(columns=str).reset_index(drop=True)


def _find(file: _File) -> Path:
    """Return the local path of a data file, downloading it to pooch's cache if necessary.

    If the environment variable `PYMC_DEMF_DATA` is set, the file must instead be in the folder that
    it names, and nothing is downloaded.
    """
    if folder := os.environ.get("PYMC_DEMF_DATA"):
        original = Path(folder, file.local).with_name(Path(file.remote).name)
        if not (path := original if original.is_file() else Path(folder, file.local)).is_file():
            raise FileNotFoundError(
                f"PYMC_DEMF_DATA names {folder}, which has no {file.local}. Unset it to download."
            )
        return path
    pooch, url = optional("pooch", "Downloading data"), f"{_HOST}/{file.remote}"
    try:
        return Path(pooch.retrieve(url, file.sha256, path=pooch.os_cache("pymc-demf")))
    except OSError as error:
        raise OSError(
            f"Could not download {url}: {error}. Without a network, put the file in the subfolder "
            f"{Path(file.local).parent} of a data folder, and set PYMC_DEMF_DATA to that folder."
        ) from None


def _sea_temperature() -> pd.DataFrame:
    """Return monthly sea surface temperature anomalies in the equatorial Pacific.

    The table has a row for each grid cell and each month from October 2008 on. An anomaly is the
    difference from the cell's mean for that calendar month.
    """
    folder = Path(optional("iris_sample_data", "This data set").path)
    data = xr.load_dataset(folder / "ostia_monthly.nc", engine="h5netcdf")
    by_month = data.surface_temperature.sel(longitude=slice(165, 265)).groupby("time.month")
    grid = (by_month - by_month.mean()).sel(time=slice("2008-10", None))
    return grid.reset_coords(drop=True).to_dataframe("anomaly").dropna().reset_index()


def _with_dates(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the table with its dd/mm/yy text column `Date` replaced by a datetime column `day`."""
    return rows.assign(day=pd.to_datetime(rows.pop("Date"), format="%d/%m/%y"))


def _as_numeric(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with `year` and `present` as integers, and all other columns as floats."""
    return table.astype({k: int if k in ("year", "present") else float for k in table})


def _rings(item: list | np.ndarray) -> list[np.ndarray]:
    """Return the coordinate arrays in the nested list that is an R `sf` table's geometry."""
    return [y for x in item for y in _rings(x)] if isinstance(item, list) else [np.array(item)]


def _coast(table: pd.DataFrame) -> pd.DataFrame:
    """Flatten the polygons of an R `sf` table to the columns `lon`, `lat` and `polygon`.

    `polygon` numbers the rings from 1.
    """
    outlines = _rings(list(table["geometry"]))
    rows = pd.DataFrame(np.vstack(outlines), columns=["lon", "lat"])
    return rows.assign(polygon=np.repeat(np.arange(len(outlines)) + 1, list(map(len, outlines))))


def _station_table(
    station: pd.Series,
    lon: pd.Series,
    lat: pd.Series,
    metres: pd.Series,
    time: pd.Series,
    celsius: pd.Series,
) -> pd.DataFrame:
    """Return a table of temperatures with each one's station, position, elevation and time."""
    numbers = {"lon": lon, "lat": lat, "elevation": metres, "temperature": celsius}
    return pd.DataFrame(numbers).astype(float).assign(station=station.astype(str), time=time)


def _monthly(wide: pd.DataFrame, stations: pd.DataFrame) -> pd.DataFrame:
    """Return monthly temperatures in °C, with one row for each weather station and month.

    `wide` has a row for each station and year, and a column for each month in hundredths of a
    degree, as the Global Historical Climatology Network publishes them. `stations` gives the
    positions and elevations.
    """
    rows = wide.melt(["ID", "Year"]).merge(stations)
    months = rows.variable.str.removeprefix("VALUE").astype(int)
    time = pd.to_datetime(pd.DataFrame({"year": rows.Year, "month": months, "day": 1}))
    return _station_table(
        rows.ID, rows.LONGITUDE, rows.LATITUDE, rows.STNELEV, time, rows.value / 100
    )


def _daily(values: pd.DataFrame, stations: pd.DataFrame) -> pd.DataFrame:
    """Return daily temperatures joined to their stations, with one row for each station and day."""
    rows = pd.merge(*(x.astype({"staid": str}) for x in (values, stations)), on="staid")
    if pd.api.types.is_numeric_dtype(time := rows.time):  # R counts days or seconds from 1970.
        time = pd.to_datetime(time.astype(float), unit="D" if time.max() < 1e6 else "s")
    time = pd.to_datetime(time.astype(str)).dt.round("D")
    table = _station_table(rows.staid, rows.lon, rows.lat, rows.elev_1m, time, rows.tempc)
    totals = 133372, 151029.72, 4632434.06, 44434427.9, 2677835.8, 866834
    _check_totals(table.assign(day=time.dt.day), totals, "daily temperatures")
    return table


def _check_totals(table: pd.DataFrame, totals: tuple[float, ...], what: str) -> None:
    """Raise ValueError unless the count of rows and the numeric columns' sums are `totals`.

    Local copies may be CSV conversions of R files, which no checksum covers.
    """
    found = [len(table), *table.select_dtypes("number").sum()]
    if not np.allclose(found, totals, rtol=0, atol=0.05):
        raise ValueError(
            f"The {what} differ from the published ones. Delete the copies in "
            "PYMC_DEMF_DATA or in pooch's cache 'pymc-demf', and fetch them again."
        )


def _radar(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the radar images, with the columns `time`, `x`, `y` (km) and `reflectivity` (dBZ)."""
    if "t" in rows:  # R counts seconds from 1970.
        rows = rows.rename(columns={"s1": "x", "s2": "y", "z": "reflectivity"})
        rows["time"] = pd.to_datetime(rows["t"].astype(float), unit="s")
    table = rows[["x", "y", "reflectivity"]].astype(float).assign(time=pd.to_datetime(rows["time"]))
    _check_totals(table, (13440, 470400.0, 672000.0, 45605.0), "radar images")
    return table.sort_values(["time", "x", "y"], ignore_index=True)


def _satellite(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the pixels' `lon`, `lat` and `temperature`, and whether a `cloud` hides each.

    The clouds are those of another day, so most of the temperatures under them are known.
    """
    table = rows[["Lon", "Lat", "TrueTemp"]].set_axis(["lon", "lat", "temperature"], axis=1)
    _check_totals(table[["temperature"]], (150000, 6692393.33), "satellite temperatures")
    return table.assign(cloud=rows["MaskTemp"].isna())


def _places(rows: pd.DataFrame, totals: tuple[float, ...]) -> pd.DataFrame:
    """Return the columns `X` and `Y` of some points or of an outline, which have these `totals`."""
    if "geometry" in rows:
        rows = pd.DataFrame(np.vstack(_rings(list(rows["geometry"]))), columns=["X", "Y"])
    _check_totals(rows, totals, "gorillas' data")
    return rows


_PIEMONTE = "Cameletti, Lindgren, Simpson and Rue (2013), doi:10.1007/s10182-012-0196-3."
_COD = "Fisheries and Oceans Canada, as packaged by Sean Anderson and the sdmTMB authors (GPL-3)."
_GORILLAS = "Funwi-Gabga and Mateu (2012), as packaged in spatstat and inlabru (GPL)."
_NESTS = _File(
    f"{_INLABRU}/gorillas_sf.rda",
    "gorillas/gorilla_nests.csv",
    "c0023ec12f825dde67b784cc6db0d87276b37c4136492d9a37ce61383cda2563",
    converted=True,
    part="nests",
)
_SETS = {
    "gorillas": _Set(partial(_places, totals=(647, 376937.46, 438073.55)), _GORILLAS, (_NESTS,)),
    "gorillas_border": _Set(
        partial(_places, totals=(22, 12828.21, 14881.11)),
        _GORILLAS,
        (_NESTS._replace(local="gorillas/gorilla_boundary.csv", part="boundary"),),
    ),
    "radar": _Set(
        _radar,
        "Xu, Wikle and Fox (2005), as packaged by Wikle, Zammit-Mangion and Cressie (2019; GPL).",
        (
            _File(
                f"{_RADAR}/radar_df.rda",
                "radar/radar.csv.gz",
                "2cdd25efb49cd86f6407029d4214436c6b006797a0b0122999db2d5297e4d77b",
                converted=True,
            ),
        ),
    ),
    "satellite": _Set(
        _satellite,
        "NASA's MODIS instrument, as prepared by Heaton et al. (2019), "
        "doi:10.1007/s13253-018-00348-w.",
        (
            _File(
                f"{_HEATON}/AllSatelliteTemps.RData",
                "heaton/heaton.csv.gz",
                "876bb415454e39d164f7cedd066a73d9ee787267bf7f7b2a8caecf061f8f30c5",
                converted=True,
            ),
        ),
    ),
    "sea_temperature": _Set(
        _sea_temperature, "The Met Office's OSTIA analysis, as packaged in iris-sample-data."
    ),
    "piemonte": _Set(
        _with_dates,
        _PIEMONTE,
        (
            _File(
                f"{_INLA}/Piemonte_data_byday.csv",
                "piemonte/Piemonte_data_byday.csv",
                "6477fa5bef438581f787c283836c60368d868f0a339a86ce70314f7334faa3a0",
            ),
        ),
    ),
    "piemonte_validation": _Set(
        _with_dates,
        _PIEMONTE,
        (
            _File(
                f"{_INLA}/Piemonte_data_byday_validation.csv",
                "piemonte/Piemonte_data_byday_validation.csv",
                "a69a2d9db3694a7c12e40dd2847ebeb53052f9595171d5b4fb7c2a4a73b807a8",
            ),
        ),
    ),
    "piemonte_border": _Set(
        _as_numeric,
        _PIEMONTE,
        (
            _File(
                f"{_INLA}/Piemonte_borders.csv",
                "piemonte/Piemonte_borders.csv",
                "917a21cf2b2ac7c327ceed57eb1df888ef22942da01868cafb183e4c98d7d55c",
            ),
        ),
    ),
    "cod": _Set(
        _as_numeric,
        _COD,
        (
            _File(
                f"{_SDMTMB}/pcod.rda",
                "pcod/original/pcod.rda",
                "b38b59dafb75b10c5008d01f8dcf9aace4002edf3a5e1f4699f760a63d75ec6c",
            ),
        ),
    ),
    "cod_grid": _Set(
        _as_numeric,
        _COD,
        (
            _File(
                f"{_SDMTMB}/qcs_grid.rda",
                "pcod/original/qcs_grid.rda",
                "a158d1d3241cfca62b8652c90177ba2789316e812460cf9004f437406ff10a54",
            ),
        ),
    ),
    "cod_coast": _Set(
        _coast,
        "Natural Earth (public domain), as packaged with sdmTMB.",
        (
            _File(
                f"{_OLD_SDMTMB}/bc_coast.rda",
                "pcod/original/bc_coast.rda",
                "0a950b87b7c769d263553b243145dcd251b7706327146f707ec8bed9aef22127",
            ),
        ),
    ),
    "monthly_temperature": _Set(
        _monthly,
        "NOAA's GHCN-M v4; Menne et al. (2018), doi:10.1175/JCLI-D-18-0094.1. "
        "Converted to CSV by Phil Chodrow.",
        (
            _File(
                f"{_GHCN}/decades/1901-1910.csv",
                "ghcnm_1901_1910/1901-1910.csv.gz",
                "352e96de71e5bc1a4d2f2a98127a27e47e16047683911a5f4bc2506df79e0e54",
            ),
            _File(
                f"{_GHCN}/station-metadata.csv",
                "ghcnm_1901_1910/station-metadata.csv.gz",
                "eace922fb5c5de8ab526737806703e5cff0822e54f035fc89038a62e7a84ca3d",
            ),
        ),
    ),
    "daily_temperature": _Set(
        _daily,
        "NOAA's GSOD and ECA&D, as merged by Milan Kilibarda and Tomislav Hengl "
        "in the R package meteo (GPL).",
        (
            _File(
                f"{_METEO}/dtempc.rda",
                "global_temp_2011_07/dtempc.csv.gz",
                "13059a7ce74e53b8e6f156239edddda2d35ddb91b15b4edb1202ecad463a4b7c",
                converted=True,
            ),
            _File(
                f"{_METEO}/stations.rda",
                "global_temp_2011_07/stations.csv",
                "73183ccbd14db17e15617f36255b5556ca8b71e98a4e0b76837f47fd424281a1",
                converted=True,
            ),
        ),
    ),
}
