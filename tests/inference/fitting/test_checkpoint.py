"""Checkpoints."""

import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from cases import (
    THETA,
    Survey,
    assert_same,
    assert_same_posterior,
    count_model,
    damaged,
    quiet_fit,
    record_searches,
    slow_except,
)

import pymc_demf as demf
from pymc_demf.inference.fitting.exploration.checkpoint import Checkpoint


@pytest.mark.parametrize("kept", slow_except([1, 9, 60], 60))
def test_a_checkpoint_resumes_from_any_point(kept, tmp_path, monkeypatch):
    model, path = count_model(), tmp_path / "fit.jsonl"
    options = {"proposals": 64, "checkpoint": path, "field_memory": 0, "progressbar": False}
    whole = demf.fit(model, 50, **options)
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(lines[:kept]) + lines[kept][:30])
    searches = record_searches(monkeypatch)
    resumed = demf.fit(model, 50, **options)
    # One search checks the model at its initial values, and one makes each record that was lost.
    # Records at the same point share one.
    lost = {tuple(json.loads(line)["x"]) for line in lines[max(kept, 2) :]}
    assert len(searches) == 1 + len(lost)
    assert len(path.read_text().splitlines()) == len(lines)
    for name in THETA:
        np.testing.assert_allclose(resumed.posterior[name], whole.posterior[name], rtol=1e-3)
    assert all(map(json.loads, path.read_text().splitlines()))


@pytest.mark.slow
def test_a_killed_fit_resumes(tmp_path):
    path = tmp_path / "fit.jsonl"
    code = f"from cases import *; quiet_fit(Survey().gaussian_model(), checkpoint={str(path)!r})"
    with subprocess.Popen([sys.executable, "-c", code], cwd=Path(__file__).parents[2]) as process:
        while process.poll() is None and not (path.exists() and path.stat().st_size > 2000):
            time.sleep(0.02)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    model = Survey().gaussian_model()
    assert_same(quiet_fit(model, checkpoint=path), quiet_fit(model))


def test_a_checkpoint_of_version_1_resumes(tmp_path):
    """Its search took other steps than today's, so the fit goes on from its highest point."""
    text = (Path(__file__).parents[2] / "data" / "checkpoint_1.jsonl").read_text()
    (path := tmp_path / "fit.jsonl").write_text(text)
    assert [Checkpoint(path, 0, False).count(kind) for kind in ("gradient", "density")] == [17, 50]
    model = Survey().gaussian_model()
    fresh = tmp_path / "fresh.jsonl"
    resumed, whole = (quiet_fit(model, 2000, checkpoint=x) for x in (path, fresh))
    assert_same_posterior(resumed, whole, [*THETA, "noise", "beta"], shift=0.1, ratio=0.1)
    assert (recorded := path.read_text()).startswith(text)
    searched = [Checkpoint(x, 0, False).count("gradient") for x in (path, fresh)]
    assert searched[0] - 17 == 0 < searched[1] - 1
    assert_same(quiet_fit(model, 2000, checkpoint=path), resumed)
    assert path.read_text() == recorded


def test_a_foreign_checkpoint_is_refused_and_left_alone(tmp_path):
    survey, path = Survey(), tmp_path / "fit.jsonl"
    quiet_fit(survey.gaussian_model(), 10, proposals=32, checkpoint=path)
    survey.y[7] += 0.01
    text = path.read_text()
    for content, message in (
        (text, "another model, other data"),
        (text.replace('"version": 1', '"version": 2'), "format version 2"),
        ("x,y\n1,2\n", "not a checkpoint"),
        ("notes", "not a checkpoint"),
    ):
        path.write_text(content)
        with pytest.raises(ValueError, match=message):
            quiet_fit(survey.gaussian_model(), checkpoint=path)
        assert path.read_text() == content


def test_a_damaged_checkpoint_is_read_rightly_or_refused(tmp_path):
    path, rng = tmp_path / "fit.jsonl", np.random.default_rng(0)
    written, points = Checkpoint(path, 7, True), rng.normal(size=(4, 2))
    written.begin(["a", "b"], np.arange(5.0))
    for x in points:
        written.add("gradient", x, {"logp": x.sum(), "gradient": -x})
    whole, refused = path.read_bytes(), 0
    for _ in range(600):
        path.write_bytes(damaged(whole, rng))
        try:
            read = Checkpoint(path, 7, False)
            read.begin(["a", "b"], np.arange(5.0))
        except ValueError as error:
            refused += 1
            assert "`checkpoint`" in str(error)  # noqa: PT017
            continue
        kept = [x for x in points if ("gradient", x) in read]
        assert (read.seed, read.count("gradient")) == (7, len(kept))
        for x in kept:
            assert [read["gradient", x][key] for key in ("logp", "gradient")] == [x.sum(), [*-x]]
    assert 300 < refused < 600
