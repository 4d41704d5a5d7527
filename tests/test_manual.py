"""The manual builds, and all its code runs: each page's, and each notebook's."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import problems
import pymc as pm
import pytest
from cases import SHARED, assert_same_posterior, needs_shared

import pymc_demf as demf

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "docs/tutorials").glob("*.ipynb"))
WITHOUT_DOWNLOADS = ("first_model",)

# A notebook is only checked to run and to draw its pictures, so its samplers may stop early.
SHORT_RUNS = """
import pymc as pm

pm.sample = lambda draws, tune, run=pm.sample, **options: run(15, tune=15, **options)
pm.fit = lambda steps, method, run=pm.fit, **options: run(60, method, **options)
"""


def blocks(path):
    text = path.read_text(encoding="utf-8")
    return "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE))


def seeded(function):
    """The manual leaves seeds out, as users do. Its test must give the same result each time."""

    def run(*args, **options):
        bound = inspect.signature(function).bind(*args, **options)
        if bound.arguments.get("random_seed") is None:
            bound.arguments["random_seed"] = 0
        return function(*bound.args, **bound.kwargs)

    return run


def test_the_reference_lists_every_public_name():
    listed = re.findall(r":: (\w+)", (ROOT / "docs/reference.rst").read_text())
    assert set(demf.__all__) <= set(listed)


@pytest.mark.slow
def test_the_pages(tmp_path, monkeypatch):
    """The README's ways of fitting agree, and each page continues from the README's example."""
    monkeypatch.chdir(tmp_path)
    for module, name in [(demf, "fit"), (demf, "sample"), (pm, "sample"), (pm, "fit")]:
        monkeypatch.setattr(module, name, seeded(getattr(module, name)))
    first = {}
    exec(blocks(ROOT / "README.md"), first)
    assert first["forecast"].sizes["point"] == len(first["later"])
    assert not demf.diagnose(first["idata"], first["model"])
    names = ["sigma", "range_space", "range_time", "noise", "mean_Intercept", "mean"]
    assert_same_posterior(first["nuts"], first["idata"], names, shift=0.3, ratio=0.25)
    assert_same_posterior(first["advi"], first["idata"], names, shift=0.5, ratio=0.35)
    for page in sorted((ROOT / "docs").glob("*.md")):
        exec(blocks(page), first.copy())


@pytest.mark.slow
@needs_shared
def test_the_survey_index_takes_at_most_15_lines(monkeypatch):
    monkeypatch.setenv("PYMC_DEMF_DATA", str(SHARED / "data"))
    monkeypatch.setattr(demf, "fit", seeded(demf.fit))
    page = (ROOT / "docs/formulas.md").read_text(encoding="utf-8")
    code = page.split("```{code-block} python\n")[1].split("```")[0]
    exec(code, names := {"demf": demf, "np": np, "pm": pm})
    published = [936, 1832, 1757, 452, 723, 1358, 1423, 1487, 750]
    table = demf.summary(names["index"])
    assert len(code.splitlines()) <= 15
    assert ((table.lower < published) & (table.upper > published)).all()


@pytest.mark.slow
def test_sphinx_has_no_warnings(tmp_path):
    subprocess.run([sys.executable, "-m", "sphinx", "-qW", ROOT / "docs", tmp_path], check=True)
    page = (tmp_path / "reference.html").read_text(encoding="utf-8")
    assert "score_forecasts" in page
    assert "random_seed: RandomSeed" in re.sub("<.*?>", "", page)
    assert "TypeAliasForwardRef" not in page


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(path, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    if not SHARED.is_dir() and path.stem not in WITHOUT_DOWNLOADS:
        pytest.skip("the data are absent")
    monkeypatch.setenv("PYMC_DEMF_DATA", str(SHARED / "data"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    stored = nbformat.read(path, 4)
    shortened = nbformat.read(path, 4)
    shortened.cells.insert(0, nbformat.v4.new_code_cell(SHORT_RUNS))
    fresh = nbclient.execute(shortened, cwd=str(tmp_path), timeout=1200)

    def pictures(notebook):
        outputs = (x for cell in notebook.cells for x in cell.get("outputs", ()))
        return sum("image/png" in x.get("data", ()) for x in outputs)

    assert pictures(fresh) == pictures(stored) > 0


@pytest.mark.slow
def test_on_the_readmes_model_sample_converges_and_plain_advi_is_flagged():
    model = problems.readme()
    idata = demf.sample(model, 500, 0, progressbar=False)
    summary = az.summary(idata, var_names=["~u", "~mean"], round_to=4)
    assert summary.r_hat.max() <= 1.01
    assert summary.ess_bulk.min() >= 400
    plain = pm.fit(model=model, random_seed=0, progressbar=False).sample(200, random_seed=0)
    assert "has failed" in demf.diagnose(plain, model)["u", "fit"]
