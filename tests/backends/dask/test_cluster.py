"""Both plans on worker processes."""

import logging
import os

import dask
import dask.array as da
import distributed
import numpy as np
import pytest

import tubal
from lazy import chunk_limit, task_names

PLANS = {
    "samples": ((4, 5, 3000), (4, 5, 150), "tubal-tree"),
    "slices": ((24, 120, 24), (24, 6, 24), "shuffle-barrier"),
}


@pytest.fixture(scope="module")
def cluster():
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        memory_limit="2GB",
        silence_logs=logging.CRITICAL,
    ) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as client, chunk_limit("32kiB"):
        client.wait_for_workers(2, timeout=60)
        yield client


def assert_same(d, a, **options):
    expected = tubal.svd(a, **options)
    for found, wanted in zip(dask.compute(*d, d.error), (*expected, expected.error), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-8)


@pytest.mark.parametrize("plan", PLANS)
def test_a_cluster_gives_numpys_result(client, plan, rng, tmp_path):
    shape, chunks, route = PLANS[plan]
    a = rng.normal(size=shape)
    lazy = da.from_array(a, chunks=chunks)
    d = tubal.svd(lazy, 2)
    assert route in task_names(d)
    assert_same(d.persist(), a, rank=2)
    assert_same(client.compute(d).result(), a, rank=2)
    assert_same(tubal.svd(lazy.persist(), tol=0.8), a, tol=0.8)
    np.testing.assert_allclose(tubal.pinv(lazy).compute(), tubal.pinv(a), atol=1e-8)
    d.save(tmp_path / "d.zarr")
    assert_same(tubal.load(tmp_path / "d.zarr", chunks="auto"), a, rank=2)


@pytest.mark.parametrize("plan", PLANS)
def test_losing_a_worker_in_mid_run_changes_nothing(client, plan, rng, tmp_path):
    shape, chunks, _ = PLANS[plan]
    a, died = rng.normal(size=shape), tmp_path / "died"

    def read(x, block_id=None):
        if max(block_id) == 12 and not died.exists():
            died.touch()
            os._exit(1)
        return x

    lazy = da.from_array(a, chunks=chunks).map_blocks(read, meta=a[:0, :0, :0])
    d = tubal.svd(lazy, 2).compute()
    assert died.exists()
    assert_same(d, a, rank=2)


def test_a_slice_beyond_the_workers_memory_is_refused(client):
    with pytest.raises(ValueError, match=r"one worker, which can work on 0\.3"):
        tubal.svd(da.zeros((8000, 1, 8000), chunks=4000), 2)


def test_a_graph_built_before_the_client_says_so(client):
    shape, chunks, _ = PLANS["slices"]
    with dask.config.set(scheduler="threads"):
        d = tubal.svd(da.ones(shape, chunks=chunks), 2)
    with pytest.raises(RuntimeError, match="create the Client first"):
        d.compute()
