import re
import subprocess
import sys

import numpy as np
import pytest
from distributed import Client, LocalCluster

import treeloop
from treeloop import batch
from treeloop.runtime.broker import free_port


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
    with LocalCluster(n_workers=2, **options) as cluster, cluster.get_client() as client:
        remote = treeloop.sweep("three-state", **study, scheduler=cluster.scheduler_address)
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

    def start(role, treeloop_is):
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
        return f"tcp://127.0.0.1:{port}"

    yield start
    for process in started:
        process.kill()
        process.wait()


@pytest.mark.slow
def test_a_scheduler_without_treeloop_and_a_worker_with_another_are_named(dask, cli):
    address = dask("scheduler", "None")
    sweep = ("sweep", "scalar", "--vary=channel.p=0.1,0.2", "--codes=2", f"--scheduler={address}")
    with Client(address, timeout=60, set_as_default=False) as client:
        code, _, err = cli(*sweep, "--out=first")
        assert (code, "Traceback" in err) == (1, False)
        assert f"scheduler {address} cannot import treeloop" in err

        dask("worker", "types.SimpleNamespace(__version__='0.0.1')")
        client.wait_for_workers(1, timeout=60)
        code, _, err = cli(*sweep, "--out=second")
    assert code == 1
    assert re.search(r"worker \S+ has treeloop 0\.0\.1", err)
