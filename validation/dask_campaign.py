"""A campaign on a Dask scheduler with two worker processes, one of which is killed midway."""

import os
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
from claims import Claim

import pm_lognormal as pml


def check_dask(campaigns):
    from distributed import Client, LocalCluster

    runs = 16 if campaigns.quick else 40
    local = pml.calibrate("nonlinear", runs=runs, workers=1)
    shape = {"n_workers": 2, "threads_per_worker": 1, "processes": True}
    with (
        LocalCluster(host="127.0.0.1", dashboard_address="127.0.0.1:0", **shape) as cluster,
        Client(cluster) as client,
        tempfile.TemporaryDirectory() as folder,
        ThreadPoolExecutor(1) as background,
    ):
        victim = psutil.Process(min(client.run(os.getpid).values()))
        settings = {"runs": runs, "scheduler": cluster.scheduler_address, "folder": folder}
        campaign = background.submit(pml.calibrate, "nonlinear", **settings)
        while len(list(Path(folder).glob("run-*"))) < runs // 4 and not campaign.done():
            time.sleep(0.01)
        victim.kill()
        before = len(list(Path(folder).glob("run-*")))
        remote = campaign.result()
    same = remote.runs.drop_vars("seconds").identical(local.runs.drop_vars("seconds"))
    measured = f"killed after {before} of {runs} runs; {'identical' if same else 'different'}"
    text = "Dask gives the local numbers, though one of two workers is killed"
    return [Claim(text, measured, same and before < runs)]
