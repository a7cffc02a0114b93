import re
import subprocess
import sys

import numpy as np
import pytest
from distributed import Client, LocalCluster

import treeloop
from treeloop.common.errors import RunError
from treeloop.runtime.broker import free_port
from treeloop.simulation import batch, cluster


@pytest.mark.slow
def test_a_sweep_on_a_dask_cluster_equals_one_at_home(monkeypatch):
    monkeypatch.setattr(batch, "_KERNEL_CHUNK_STEPS", 400)
    monkeypatch.setattr(batch, "_ENGINE_CHUNK_STEPS", 400)
    study = {
        "vary": {"controller.estimator": ["kalman", "source-aided"]},
        "codes": 16,
        "runs": 5,
        "steps": 50,
    }
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as local, local.get_client() as client:
        remote = treeloop.sweep("three-state", **study, scheduler=local.scheduler_address)
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(done) == 2
    assert min(done.values()) > 0
    np.testing.assert_array_equal(
        remote.costs, treeloop.sweep("three-state", **study, workers=1).costs
    )


@pytest.fixture
def dask():
    """Starts Dask's own commands, in a Python where `treeloop` is what the test says."""
    started, port = [], free_port()

    def start(role, treeloop_is="__import__('treeloop')"):
        arguments = {
            "scheduler": [f"--port={port}"],
            "worker": [f"tcp://127.0.0.1:{port}", "--no-nanny"],
        }[role]
        code = (
            f"import sys, types; sys.modules['treeloop'] = {treeloop_is}; "
            f"from distributed.cli.dask_{role} import main; main()"
        )
        local = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
        started.append(subprocess.Popen([sys.executable, "-c", code, *arguments, *local]))
        if role == "scheduler":
            Client(f"tcp://127.0.0.1:{port}", timeout=60, set_as_default=False).close()
        return f"tcp://127.0.0.1:{port}", started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


SWEEP = ("sweep", "scalar", "--vary=channel.p=0.1,0.2", "--codes=2")


@pytest.mark.slow
def test_a_scheduler_without_treeloop_is_named(dask, cli):
    address, _ = dask("scheduler", "None")
    code, _, err = cli(*SWEEP, f"--scheduler={address}")
    assert (code, "Traceback" in err) == (1, False)
    assert f"scheduler {address} cannot import treeloop" in err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("worker_has", "cause"),
    [
        ("None", r"worker \S+ cannot import treeloop"),
        ("types.SimpleNamespace(__version__='0.0.1')", r"worker \S+ has treeloop 0\.0\.1"),
        (None, "lost the Dask scheduler"),
    ],
)
def test_an_unfit_worker_and_a_lost_scheduler_are_named(dask, start, worker_has, cause):
    address, scheduler = dask("scheduler")
    sweep = start("treeloop", *SWEEP, f"--scheduler={address}")
    sweep.printed("waiting for a Dask worker")
    if worker_has:
        dask("worker", worker_has)
    else:
        scheduler.kill()
    assert sweep.wait(60) == 1
    assert re.search(cause, sweep.err)
    assert "Traceback" not in sweep.err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("worker_has", "named"),
    [
        # Like an earlier release, it does not have the module in which the work is.
        ("types.SimpleNamespace(__version__='0.0.1')", r"0\.0\.1"),
        (
            "__import__('treeloop'); import treeloop.common.release as r; "
            f"r.release = lambda: '{treeloop.__version__}+edited'",
            rf"{treeloop.__version__}\+edited",
        ),
    ],
    ids=["another version", "other sources"],
)
def test_a_worker_that_joins_after_the_check_does_no_work_with_another_release(
    dask, monkeypatch, worker_has, named
):
    address, _ = dask("scheduler")
    monkeypatch.setattr(cluster, "_check_installed", lambda *_: None)
    dask("worker", worker_has)
    with pytest.raises(RunError, match=f"joined late has treeloop {named}.*this process has"):
        list(cluster.map_on_cluster(batch.check_runs, [1], address))


@pytest.mark.slow
def test_a_sweep_says_when_its_last_worker_has_left(dask, start):
    address, _ = dask("scheduler")
    sweep = start(
        "treeloop", *SWEEP, "--set=channel.kind=bsc", "--runs=999", "--scheduler", address
    )
    _, worker = dask("worker")
    sweep.printed(r"\d+ of [\d,]+ runs")
    worker.kill()
    sweep.printed("every Dask worker has left")
