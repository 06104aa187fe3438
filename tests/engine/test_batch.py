"""Batches: lengths, iterators, compilations, devices and executors."""

import multiprocessing
import os
from concurrent.futures import CancelledError, Future, ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxmix as jm
from jaxmix._engine import batch
from jaxmix._engine.tasks import Runner

NORMAL = jm.Normal()


def draw(seed, n=100):
    rng = np.random.default_rng(seed)
    return rng.normal(size=n) + (5 + seed % 3) * (rng.random(n) < 0.4)


def assert_equal_to_singles(fits, datasets, family=NORMAL):
    assert len(fits) == len(datasets)
    for fit, data in zip(fits, datasets, strict=True):
        single = jm.fit(family, data, 2)
        for name in single.params:
            np.testing.assert_allclose(fit.params[name], single.params[name], rtol=1e-8)
            np.testing.assert_allclose(fit.stderr[name], single.stderr[name], rtol=1e-5)


def test_any_lengths_in_order():
    datasets = [draw(n, n) for n in np.random.default_rng(0).integers(100, 1001, 50)]
    assert_equal_to_singles(jm.fit_many(NORMAL, datasets, 2), datasets)


def test_a_large_batch_is_compiled():
    datasets = np.stack([draw(seed) for seed in range(3000)])
    fits = jm.fit_many(NORMAL, datasets, 2)
    assert fits.cov.shape == (3000, 6, 6)
    assert_equal_to_singles(fits[::200], datasets[::200])
    assert fits[[3, 1]][1].bootstrap(10).n_failed == 0
    first = jax.tree.map(lambda leaf: leaf[0], fits)
    assert first.loglik == fits.loglik[0]


def test_a_two_dimensional_sample_and_a_list_of_samples():
    rng = np.random.default_rng(1)
    life = rng.exponential(np.where(rng.random((210, 100)) < 0.5, 1, 60))
    time, event = np.minimum(life, 150), life < 150
    samples = [jm.Sample.censored(*row) for row in zip(time, event, strict=True)]
    for datasets in (jm.Sample.censored(time, event), samples):
        fits = jm.fit_many(jm.Exponential(), datasets, 2)
        assert_equal_to_singles(fits[:8], samples[:8], jm.Exponential())


def test_an_iterator_is_read_a_few_chunks_at_a_time(monkeypatch):
    made, solved, ahead = [0], [0], []

    def datasets():
        buffer = np.empty(100)
        for made[0] in range(9000):
            ahead.append(made[0] - solved[0])
            buffer[:] = draw(made[0] % 7)
            yield buffer

    def counted(*args, solve=batch.solve_chunk):
        result = solve(*args)
        solved[0] += len(args[-1])
        return result

    monkeypatch.setattr(batch, "solve_chunk", counted)
    monkeypatch.setattr(batch, "_cores", lambda: 2)
    fits = jm.fit_many(NORMAL, datasets(), 2, n_init=1)
    assert max(ahead) <= 5 * 1024
    np.testing.assert_array_equal(fits.loglik, np.resize(fits.loglik[:7], 9000))
    assert np.unique(fits.loglik).size == 7


def test_an_executor_whose_task_fails_once():
    class Flaky(ThreadPoolExecutor):
        calls = 0

        def submit(self, function, *args):
            self.calls += 1
            return super().submit(function if self.calls != 2 else lambda _: 1 / 0, *args)

    datasets = [draw(seed) for seed in range(9)]
    with Flaky(2) as executor:
        assert_equal_to_singles(jm.fit_many(NORMAL, datasets, 2, executor=executor), datasets)


def test_cancelled_tasks_are_submitted_again_but_not_for_ever():
    class CancelledWhileAwaited(Future):
        def result(self):
            self.cancel()
            return super().result()

    class Fickle(ThreadPoolExecutor):
        def submit(self, function, *args):
            self.refusals -= 1
            return (
                CancelledWhileAwaited() if self.refusals >= 0 else super().submit(function, *args)
            )

    with Fickle(1) as executor:
        executor.refusals = 2
        assert_equal_to_singles(jm.fit_many(NORMAL, [draw(0)], 2, executor=executor), [draw(0)])
        executor.refusals = 3
        with pytest.raises(CancelledError):
            jm.fit_many(NORMAL, [draw(0)], 2, executor=executor)


def test_a_batch_outlives_its_process_pool():
    datasets = [draw(seed) for seed in range(9)]
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, initializer=os._exit, initargs=(1,)) as pool:
        for _ in ("breaks during the batch", "is broken from the start"):
            with pytest.warns(UserWarning, match="fitted in this process"):
                fits = jm.fit_many(NORMAL, datasets, 2, executor=pool)
            assert_equal_to_singles(fits, datasets)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_a_dask_cluster_that_loses_a_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, distributed.Client(cluster) as client:
        victim = min(client.run(os.getpid).values())

        def datasets():
            for seed in range(700):
                if seed == 400:
                    os.kill(victim, 9)
                yield draw(seed)

        remote = jm.fit_many(NORMAL, datasets(), 2, executor=client.get_executor())
        assert victim not in client.run(os.getpid).values()

        def make_folder(path):  # fails the first time only
            if not path.exists():
                path.mkdir()
                raise OSError("not yet")
            return path.name

        runner, path = Runner(client.get_executor(), make_folder, 1), tmp_path / "second"
        assert runner.result(path, runner.submit(path)) == "second"
    local = jm.fit_many(NORMAL, [draw(seed) for seed in range(700)], 2)
    np.testing.assert_array_equal(remote.params["mean"], local.params["mean"])


@pytest.mark.parametrize("datasets", [draw(0), [1.0, 2.0], [], {"a": draw(0)}, np.ones((2, 2, 2))])
def test_what_is_not_a_batch(datasets):
    with pytest.raises(ValueError, match="data set"):
        jm.fit_many(NORMAL, datasets, 2)


def test_a_batch_keeps_its_own_copy_of_the_data():
    datasets = [draw(0), draw(1)]
    fits = jm.fit_many(NORMAL, datasets, 2)
    datasets[0] *= 10
    assert fits[0].goodness_of_fit().pvalue > 0.001


@pytest.mark.parametrize("devices", ["cpu", ["cpu"], []])
def test_devices_must_be_a_list_of_devices(devices):
    with pytest.raises(ValueError, match=r"a list such as jax\.devices"):
        jm.fit_many(NORMAL, [draw(0)], 2, devices=devices)
