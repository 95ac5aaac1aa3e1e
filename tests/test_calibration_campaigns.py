"""Campaigns: on several processes, resumed from disk, and from the command line."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import pm_lognormal as pml
from pm_lognormal.checks import trial, workers
from pm_lognormal.cli import app

pytestmark = pytest.mark.long

SCRIPT = """
import os
import pm_lognormal as pml
from pm_lognormal.checks.workers import on_processes

assert set(on_processes(lambda _: os.environ["OMP_NUM_THREADS"], [0, 1], 2)) == {"1"}
pml.calibrate("mild", runs=4, truth=lambda k: 0.1 / (1 + k**2), workers=2, folder="runs")
"""


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def fits(monkeypatch):
    """The seeds of the fits that this process has made."""
    seeds = []

    def counted(*arguments, **options):
        seeds.append(options["seed"])
        return pml.fit(*arguments, **options)

    monkeypatch.setattr(trial, "fit", counted)
    return seeds


def campaign(case="mild", **settings):
    return pml.calibrate(case, **{"runs": 4, "workers": 1} | settings).runs.drop_vars("seconds")


def test_two_workers_in_a_script_without_main_guard_give_the_same_numbers(fits):
    Path("script.py").write_text(SCRIPT)
    environment = os.environ | {"PYTHONPATH": str(Path(pml.__file__).parents[1])}
    environment["OMP_NUM_THREADS"] = "2"
    subprocess.run([sys.executable, "script.py"], env=environment, check=True)
    theirs = campaign(truth=lambda k: 0.1 / (1 + k**2), folder="runs")
    assert not fits
    xr.testing.assert_identical(theirs, campaign(truth=lambda k: 0.1 / (1 + k**2)))


def test_a_campaign_goes_on_from_its_finished_runs(fits):
    campaign(runs=3, folder="runs")
    Path("runs/run-00001.npz").write_bytes(b"PK\3\4 cut short")
    resumed = campaign(runs=5, folder="runs")
    assert len(fits) == 3 + 3
    xr.testing.assert_identical(resumed, campaign(runs=5))


@pytest.mark.parametrize(
    "change",
    [{"case": "noisy"}, {"seed": 1}, {"draws": 9}, {"truth": "prior"}, {"noise_factor": 2}],
)
def test_a_folder_of_another_campaign_is_refused(change):
    campaign(runs=2, folder="runs")
    with pytest.raises(pml.InputError, match="other data or settings"):
        campaign(folder="runs", **change)


def test_a_refused_option_does_not_claim_the_folder():
    with pytest.raises(pml.InputError, match="solver"):
        campaign(folder="runs", solver="exakt")
    assert campaign(runs=2, folder="runs", solver="exact").sizes["run"] == 2


def test_a_dask_client_with_threads_serves_and_stays_open():
    distributed = pytest.importorskip("distributed")
    shape = {"n_workers": 1, "threads_per_worker": 2, "processes": False, "protocol": "tcp://"}
    with distributed.Client(host="127.0.0.1", dashboard_address="127.0.0.1:0", **shape) as client:
        xr.testing.assert_identical(campaign(workers=None, scheduler=client), campaign())
        assert client.status == "running"


def test_a_scheduler_that_does_not_answer(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "_CONNECT_TIMEOUT", 0.2)
    with socket.socket() as ours, pytest.raises(pml.InputError, match="No Dask scheduler"):
        ours.bind(("127.0.0.1", 0))  # held, but not listening
        campaign(workers=None, scheduler="tcp://{}:{}".format(*ours.getsockname()))


def run(line, status=0):
    outcome = CliRunner().invoke(app, f"calibrate {line}".split(), catch_exceptions=False)
    assert outcome.exit_code == status, outcome.output
    return outcome.output


def test_the_command_on_a_case(fits):
    run("mild -o out --runs 2 --workers 1")
    assert "filter: 3 runs" in run("mild -o out --runs 3 --workers 1")
    assert len(fits) == 3
    saved = xr.load_dataset("out/calibration.nc", engine="h5netcdf")
    np.testing.assert_array_equal(saved["coverage"], campaign(runs=3)["coverage"])
    field = pd.read_csv("out/coverage.csv", index_col="part").loc["field"]
    assert field["95%"] == pytest.approx(saved["coverage"].sel(part="field", level=0.95).mean())
    assert Path("out/calibration.png").stat().st_size
    assert "other data or settings" in run("mild -o out --runs 2 --max-iterations 1", 2)
    line = "mild -o out --runs 2 --workers 1 --max-iterations 1 --overwrite"
    assert "2 did not converge" in run(line, 3)


def test_the_command_on_a_file():
    image = pml.simulate("torus", size=8, noise=0.2).data.copy()
    image[2:4] = np.nan
    np.save("image.npy", image)
    output = run("image.npy --periodic --noise 0.2 -o out --runs 2 --workers 1")
    assert "the fitted spectrum" in output
    assert list(pd.read_csv("out/coverage.csv")["part"]) == ["field", "gaps", "spectrum"]


def test_a_case_takes_no_data_flags():
    assert "has its own data" in run("mild --noise 2 -o out", 2)
