"""Check a GPU's fits against the CPU's, and time both.

Without a GPU, the accelerator's settings run on the CPU. The agreement and the counts of passes
then still mean something, but the times do not.

Usage: python benchmarks/gpu.py [--sets 4096]
"""

import argparse
import contextlib
import sys
import warnings
from unittest import mock

import jax
import numpy as np
from timing import count_batch, normal_batch, once, weibull_batch

import jaxmix as jm
from jaxmix._engine import climb, route


def workloads(sets):
    mixed = normal_batch(sets)
    mixed[::16] = np.random.default_rng(1).normal(size=mixed[::16].shape)  # one normal, as two
    yield "normals, one in 16 hard", jm.Normal(), mixed
    yield "censored Weibulls", jm.Weibull(), jm.Sample.censored(*weibull_batch(sets))
    yield "negative binomials", jm.NegativeBinomial(), count_batch(sets)


@contextlib.contextmanager
def counted():
    """For each compiled climb: the passes of all its lanes, those needed, and its arguments."""
    calls, program = [], climb._refilling

    def spy(*args):
        table, passes = program(*args)
        before, after = (climb._unpack(np.asarray(t), args[2]).passes for t in (args[3], table))
        calls.append((int(passes) * args[-1], (after - before).sum(), args))
        return table, passes

    spy.lower = program.lower
    with mock.patch.object(climb, "_refilling", spy):
        yield calls


def temporaries(calls):
    """The most working memory that any of the calls took, in GiB."""
    widest = {(args[-1], args[0].args[0].table.width): args for *_, args in calls}.values()
    with route.host():
        plans = [climb._refilling.lower(*args).compile().memory_analysis() for args in widest]
    return max(plan.temp_size_in_bytes for plan in plans) / 2**30


def compare(name, family, data, device):
    def fit(device):
        return jm.fit_many(family, data, 2, devices=[device])

    cpu, is_real = jax.devices("cpu")[0], device.platform != "cpu"
    expected = fit(cpu)
    pretence = mock.patch.object(route, "is_accelerator", lambda _: True)
    with contextlib.nullcontext() if is_real else pretence, counted() as calls:
        found = fit(device)
    # Rounding may send a search of hard data another way, so a few fits may differ.
    agree = (abs(found.loglik - expected.loglik) < 1e-6) & (found.status == expected.status)
    sound = agree & expected.stderr_valid
    errors = max(
        np.max(abs(found.stderr[key] / value - 1)[sound], initial=0)
        for key, value in expected.stderr.items()
    )
    run, needed = np.sum([call[:2] for call in calls], 0)
    print(f"{name}: {agree.mean():.2%} agree, with errors within {errors:.0e}")
    print(f"  passes run / needed {run / needed:.2f}; temporaries {temporaries(calls):.2f} GiB")
    if is_real:
        slow, fast = (once(lambda d=d: fit(d))[1] for d in (cpu, device))
        print(f"  warm: {fast:.2f} s, against {slow:.2f} s on the CPU")
    return agree.mean() > 0.99 and errors < 1e-3


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=4096)
    sets, device = parser.parse_args().sets, jax.devices()[0]
    warnings.simplefilter("ignore", jm.FitWarning)
    print(f"JAX {jax.__version__} on {device}" + ", as an accelerator" * (device.platform == "cpu"))
    results = [compare(*workload, device) for workload in workloads(sets)]
    sys.exit(0 if all(results) else "The device and the CPU disagree.")
