"""Devices. There is no accelerator here, so its settings run on the CPU and are counted."""

import re
import subprocess
import sys
import threading
import time
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmix as jm
from jaxmix._engine import batch, climb, route

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")

TWO_DEVICES = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
import jaxmix as jm
from jax.sharding import NamedSharding, PartitionSpec
rng = np.random.default_rng(0)
data = rng.normal(size=(40, 30)) + rng.uniform(6, 30, (40, 1)) * (np.arange(30) % 3 == 0)
"""


def on_two_devices(script):
    subprocess.run([sys.executable, "-W", "ignore", "-c", TWO_DEVICES + script], check=True)


@pytest.fixture
def accelerator(monkeypatch):
    """Treat the CPU as an accelerator, and record each call that climbs."""
    calls, program = [], climb._refilling

    def spy(*args):
        table, passes = program(*args)
        before, after = (climb._unpack(np.asarray(t), args[2]).passes for t in (args[3], table))
        calls.append(
            {"args": args, "run": int(passes) * args[-1], "needed": (after - before).sum()}
        )
        return table, passes

    spy.lower = program.lower
    monkeypatch.setattr(climb, "_refilling", spy)
    monkeypatch.setattr(route, "is_accelerator", lambda device: True)
    return calls


def easy_and_hard(count, n):
    rng = np.random.default_rng(0)
    gap = np.where(np.arange(count) % 32 == 0, 0, 6)[:, None]
    return rng.normal(size=(count, n)) + gap * (rng.random((count, n)) < 0.4)


def test_wide_lanes_waste_little_and_give_the_same_fits(accelerator):
    data = easy_and_hard(256, 100)
    fits = jm.fit_many(jm.Normal(), data, 2, devices=jax.devices())
    assert max(call["args"][-1] for call in accelerator) == 128
    assert sum(c["run"] for c in accelerator) < 1.5 * sum(c["needed"] for c in accelerator)
    singles = [jm.fit(jm.Normal(), x, 2).loglik for x in data[:34:3]]
    np.testing.assert_allclose(fits.loglik[:34:3], singles, rtol=0, atol=1e-6)


def test_lanes_keep_within_the_budget_of_memory(accelerator, monkeypatch):
    monkeypatch.setattr(route, "MEMORY_BUDGET", 2**17)
    jm.fit_many(jm.Normal(), easy_and_hard(64, 100), 1, n_init=1, devices=jax.devices())
    widest = max((call["args"] for call in accelerator), key=lambda args: args[-1])
    with route.host():
        used = climb._refilling.lower(*widest).compile().memory_analysis().temp_size_in_bytes
    assert 1 < widest[-1] < 32 and used <= 2**17


def test_a_method_that_solves_one_set_at_a_time_is_mapped_wide(accelerator):
    counts = np.random.default_rng(0).poisson(np.resize([2, 20], 30), (5, 30))
    fits = jm.mpsd.split_many(jm.Poisson(), counts, devices=jax.devices())
    singles = [jm.mpsd.split(jm.Poisson(), row).loglik for row in counts]
    np.testing.assert_allclose(fits.loglik, singles, rtol=1e-12)


def test_an_accelerator_has_two_calls_in_flight(accelerator, monkeypatch):
    running, counts = set(), []

    def solve_chunk(*_):
        running.add(threading.get_ident())
        counts.append(len(running))
        time.sleep(0.05)
        running.remove(threading.get_ident())
        return []

    monkeypatch.setattr(batch, "_cores", lambda: 16)
    monkeypatch.setattr(batch, "solve_chunk", solve_chunk)
    jm.fit_many(jm.Normal(), np.ones((16 * 4096, 4)), 2)
    assert len(counts) == 16 and max(counts) <= 2


def trip_counts(module):
    """The whole numbers with which the conditions of a lowered module's loops compare."""
    found = set()
    for function in module.split("func.func"):
        numbers = dict(re.findall(r"(%\w+) = stablehlo.constant dense<(\d+)> : tensor<i", function))
        for condition in re.findall(r"cond \{(.*?)\} do", function, re.DOTALL):
            found |= {
                int(numbers[name]) for name in re.findall(r"%\w+", condition) if name in numbers
            }
    return found


def test_no_loop_over_rows_is_lowered_for_cuda(x64):
    def lowered(n):
        fit = jax.jit(lambda x: jm.fit(jm.Normal(), x, 2).stderr)
        return jax.export.export(fit, platforms=["cuda"])(np.ones(n)).mlir_module()

    assert {5} <= trip_counts(lowered(300)) == trip_counts(lowered(50_000))


@pytest.mark.parametrize("platform, used", [("gpu", True), ("tpu", False), ("METAL", False)])
def test_small_fits_and_devices_without_float64_use_the_cpu(monkeypatch, platform, used):
    cpu, other = jax.devices("cpu")[0], mock.Mock(platform=platform)
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [cpu if backend else other])
    with route.host():
        assert jnp.ones(1).devices() == {cpu}
        assert route.Demand(1).route(1e12).device == (other if used else cpu)
        assert route.Demand(1, earlier_calls=10**6).route(1e3).device == cpu
    with jax.default_device(cpu):
        assert route.Demand(1).route(1e12).device == cpu


def test_batches_follow_the_default_device_and_spread_over_several():
    on_two_devices("""
from jaxmix._engine import climb, route
seen, program = set(), climb._refilling
def spy(*args):
    found = program(*args)
    seen.update(found[0].devices())
    return found
climb._refilling = spy
data[5] = np.nan
plain = jm.fit_many(jm.Normal(), data, 2)
spread = jm.fit_many(jm.Normal(), data, 2, devices=jax.devices())
assert seen == set(jax.devices()) and spread.converged.sum() == 39
for name in ("params", "stderr", "loglik", "status"):
    for a, b in zip(*(jax.tree.leaves(getattr(fits, name)) for fits in (spread, plain))):
        np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-9)
seen.clear()
route.WORTH_COMPILING = 1
with jax.default_device(jax.devices()[1]):
    jm.fit_many(jm.Normal(), data, 2)
assert seen == {jax.devices()[1]}
""")


def test_sharded_data_and_a_users_shard_map():
    on_two_devices("""
jax.config.update("jax_enable_x64", True)
mesh, rows = jax.make_mesh((2,), ("d",)), PartitionSpec("d")
sharded = jax.device_put(data[:4], NamedSharding(mesh, rows))
plain = jm.fit_many(jm.Normal(), data[:4], 2)
np.testing.assert_array_equal(jm.fit_many(jm.Normal(), sharded, 2).loglik, plain.loglik)
each = jax.vmap(lambda x: jm.fit(jm.Normal(), x, 2).stderr["sd"])
for function in (each, jax.shard_map(each, mesh=mesh, in_specs=rows, out_specs=rows)):
    np.testing.assert_allclose(jax.jit(function)(sharded), plain.stderr["sd"], rtol=1e-5)
jax.jit(lambda x: jm.fit_many(jm.Normal(), x, 1).loglik).trace(sharded)
""")


def test_products_are_taken_at_full_precision(x64):
    slope = jax.jit(jax.grad(lambda x: jm.fit(jm.Normal(), x, 2).stderr["sd"][0]))
    text = slope.lower(np.arange(50.0)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
