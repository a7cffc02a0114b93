import numpy as np
from distributed import LocalCluster

import treeloop
from treeloop import batch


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
