"""Loading the data sets, from a folder and from a server on loopback."""

import gzip
import hashlib
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pandas as pd
import pooch
import pytest
import rdata
from cases import SHARED, needs_shared
from numpy.testing import assert_allclose

from pymc_demf import datasets


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A function that publishes a file."""
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path / "site")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setattr(datasets, "_HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("PYMC_DEMF_DATA", raising=False)

        def publish(file, content):
            (path := tmp_path / "site" / file.remote).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
            return path

        yield publish
        server.shutdown()


def test_a_download_is_checked_and_kept(served, monkeypatch):
    digest = "492d5ea496056f1a6a6592241032fab764c321596317930b4fa0e1e8bc3b7470"  # of a,b / 1,2
    file = datasets._File("owner/commit/toy.csv", "toy.csv", digest)
    monkeypatch.setitem(datasets._SETS, "toy", datasets._Set(lambda x: x, "By us.", (file,)))
    with pytest.raises(OSError, match="Could not download.*toy.csv.*PYMC_DEMF_DATA"):
        datasets.load("toy")
    served(file, b"a,b\n1,3\n")
    with pytest.raises(ValueError, match="SHA256"):
        datasets.load("toy")
    path = served(file, b"a,b\n1,2\n")
    assert datasets.load("toy").attrs["credit"] == "By us."
    path.unlink()
    assert datasets.load("toy").values.tolist() == [[1, 2]]


def test_a_local_folder_is_checked_too(tmp_path, monkeypatch):
    monkeypatch.setenv("PYMC_DEMF_DATA", str(tmp_path))
    with pytest.raises(FileNotFoundError, match="has no piemonte/Piemonte_borders.csv"):
        datasets.load("piemonte_border")
    (tmp_path / "piemonte").mkdir()
    (tmp_path / "piemonte/Piemonte_borders.csv").write_text("UTM_X;UTM_Y\n")
    with pytest.raises(ValueError, match="is not the published file"):
        datasets.load("piemonte_border")
    with pytest.raises(ValueError, match="`name` must be one of"):
        datasets.load("pcod")


@needs_shared
@pytest.mark.parametrize(
    ("name", "rows"),
    [
        *[("piemonte", 4368), ("piemonte_validation", 1820), ("piemonte_border", 27821)],
        *[("cod", 2143), ("cod_grid", 7314), ("cod_coast", 6738)],
        ("monthly_temperature", 12 * 41463),
        pytest.param("daily_temperature", 133372, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_downloads_equal_the_local_copies(name, rows, served, monkeypatch):
    files = list(datasets._SETS[name].files)
    for i, file in enumerate(files):
        local = SHARED / "data" / file.local
        if not file.converted:
            content = local.read_bytes()
            served(file, gzip.decompress(content) if local.suffix == ".gz" else content)
            continue
        table = pd.read_csv(local, dtype={"staid": str}).drop(
            columns="station_name", errors="ignore"
        )
        if "time" in table:  # as R holds dates
            table["time"] = (pd.to_datetime(table.time) - pd.Timestamp(0)).dt.days.astype(float)
        texts = table.columns.intersection(["staid", "data_source"])
        stand_in = served(file, b"")
        rdata.write_rda(stand_in, {"x": table.astype(dict.fromkeys(texts, object))})
        with pytest.raises(ValueError, match="SHA256"):
            datasets._read(file)
        files[i] = file._replace(sha256=hashlib.sha256(stand_in.read_bytes()).hexdigest())
    monkeypatch.setitem(datasets._SETS, name, datasets._SETS[name]._replace(files=files))
    fetched = datasets.load(name)
    monkeypatch.setenv("PYMC_DEMF_DATA", str(SHARED / "data"))
    pd.testing.assert_frame_equal(fetched, datasets.load(name))
    assert len(fetched) == rows
    if name.startswith("cod"):
        csv = {"cod": "pcod", "cod_grid": "qcs_grid", "cod_coast": "bc_coast"}[name]
        assert_allclose(fetched, pd.read_csv(SHARED / f"data/pcod/{csv}.csv")[fetched.columns])
