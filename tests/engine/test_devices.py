import json
import math
import os
import re
import socket
import subprocess
import sys

import device_worker
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from chain_models import learned_tandem, tandem
from scipy import stats
from support import KEY, autoregression, ruin

import jaxrare as rare
from jaxrare.cli import examples
from jaxrare.core import compile, doubt, modes, numerics
from jaxrare.core.modes import broadcasting
from jaxrare.core.pytree import canonical, replaced
from jaxrare.engine import execute
from jaxrare.engine.plan import Hardware, plan
from jaxrare.paths.problem import Problem


def run_workers(argument_lists, program=(device_worker.__file__,), **environment):
    # A proxy would carry the hosts' loopback traffic off the machine.
    environment |= {
        name: value for name, value in os.environ.items() if "proxy" not in name.lower() and name not in environment
    }
    workers = [
        subprocess.Popen([sys.executable, *program, *arguments], env=environment, stdout=subprocess.PIPE, text=True)
        for arguments in argument_lists
    ]
    try:
        return [json.loads(worker.communicate(timeout=400)[0].splitlines()[-1]) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()


def assert_agrees_with_one_device(found):
    given, tilted, tuned, stopped = device_worker.estimates()
    for name in ("value", "std_error", "samples"):
        assert [found[0][name], found[1][name]] == pytest.approx([given[name], tilted[name]], rel=1e-4, abs=0)
    # Tuning can magnify a rounding difference into another, equally valid, sampler.
    assert abs(found[2]["value"] - tuned["value"]) < 4 * math.hypot(found[2]["std_error"], tuned["std_error"])
    assert found[3]["status"] == stopped["status"] == "callback"


@pytest.mark.slow
def test_four_devices_agree_with_one():
    (found,) = run_workers([[]], XLA_FLAGS="--xla_force_host_platform_device_count=4")
    assert found["devices"] == 4
    for (value, error), level in zip(found["sweep"], device_worker.LEVELS, strict=True):
        assert abs(value - stats.norm.sf(level) ** 2) < 4 * error < 0.13 * value
    assert_agrees_with_one_device(found["estimates"])


def free_address():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{free.getsockname()[1]}"


@pytest.mark.slow
def test_the_run_command_joins_two_hosts(tmp_path):
    (model := tmp_path / "model.py").write_text(
        "import jaxrare as rare\nprocess, event = rare.RandomWalk(rare.Lomax(2.0), 5), rare.Final() > 100"
    )
    command = ["-m", "jaxrare", "run", model, "--json", "--no-cache", "--coordinator", free_address(), "--hosts", "2"]
    first, second = run_workers([["--host", "0"], ["--host", "1"]], command)
    assert first["value"] == second["value"]
    assert abs(first["value"] - 5.3415e-4) < 4 * first["std_error"]


@pytest.mark.slow
def test_two_hosts_agree_with_one_and_stop_together():
    address = free_address()
    first, second = run_workers([[address, "0"], [address, "1"]])
    assert first == second and first["devices"] == 2
    assert_agrees_with_one_device(first["estimates"])


TOTAL = rare.RandomWalk(rare.Lomax(2.0), 5), rare.Final() > 100
JUMPS = rare.CompoundPoisson(1.0, rare.Pareto(2.0), 10.0)


def gamma_steps(key):
    return jax.lax.scan(lambda x, key: (x + jax.random.gamma(key, 2.0), None), 0.0, jax.random.split(key, 4))[0]


KERNELS = {
    "a chain": lambda: (*tandem(), rare.Crude()),
    "a committor": lambda: (*tandem(), learned_tandem()),
    "Crude": lambda: (*examples.sgd(), rare.Crude()),
    "BigJump": lambda: (*examples.network(), rare.BigJump(0.1, 0.1, (1, 1, 0))),
    "BigJump on a queue": lambda: (*examples.queue(), rare.BigJump(0.1, 0.1, 2)),
    "BigJump with a bridge": lambda: (rare.Levy(JUMPS, rare.Brownian(1.0)), rare.Max() > 99, rare.BigJump(1, 0.1, 1)),
    "BigJump with sticks": lambda: (
        rare.Levy(JUMPS, rare.VarianceGamma(1, 1)),
        rare.Max() > 99,
        rare.BigJump(1, 0.1, 1),
    ),
    "Mixture": lambda: (*ruin(), rare.estimate(KEY, *ruin()).method),
    "Mixture, with Poisson laws": lambda: (*ruin(320.0), rare.estimate(KEY, *ruin(320.0)).method),
    "Guided": lambda: (*autoregression()[:2], rare.estimate(KEY, *autoregression()[:2]).method),
    "Splitting": lambda: (*autoregression()[:2], rare.tune(KEY, *autoregression()[:2], start=rare.Splitting()).method),
    "Crude with no path": lambda: (rare.StaticModel(jnp.sum, [rare.Lomax(2.0)] * 3), rare.Final() > 9, rare.Crude()),
    "A simulator": lambda: (rare.Simulator(gamma_steps), rare.Final() > 9, rare.Crude()),
    "A user's product": lambda: (
        rare.Recursion(lambda x: jnp.eye(2) @ x, rare.Lomax(2.0), 5, 0.1, start=[0, 0]),
        rare.Max(weights=[1, 0]) > 9,
        rare.Crude(),
    ),
    "ExponentialTilt by bands": lambda: (
        rare.RandomWalk(rare.Uniform(0, 1), 9),
        rare.Final() > 8,
        rare.ExponentialTilt(),
    ),
    "AsmussenKroese": lambda: (*TOTAL, rare.AsmussenKroese()),
    "AsmussenBinswanger": lambda: (*TOTAL, rare.AsmussenBinswanger()),
    "HazardTwist": lambda: (*TOTAL, rare.HazardTwist()),
    "DupuisLederWang": lambda: (*TOTAL, rare.DupuisLederWang()),
    "PollaczekKhinchine": lambda: (*examples.ultimate(), rare.PollaczekKhinchine()),
    "LyapunovMixture": lambda: (*examples.ultimate(), rare.LyapunovMixture()),
    "ExponentialTilt": lambda: (replaced(JUMPS, jumps=rare.Gamma(2, 1)), rare.Final() > 99, rare.ExponentialTilt()),
    "Subsolution": lambda: (*examples.knock_in(), rare.Subsolution()),
    "EigenvectorTilt": lambda: (*examples.fluid(), rare.EigenvectorTilt()),
    "TargetBridge": lambda: (*examples.gaussian(), rare.TargetBridge()),
}


# Their loops have a length that is known beforehand. The others' paths have random lengths, or share lanes.
OF_KNOWN_LENGTH = ("Crude", "Mixture", "Mixture, with Poisson laws", "Guided", "A simulator", "TargetBridge")
ACCELERATOR = Hardware("gpu", memory=16 * 2**30)


@pytest.mark.parametrize("name", KERNELS)
@broadcasting
@pytest.mark.slow
def test_every_kernel_lowers_for_accelerators(name):
    process, event, method = KERNELS[name]()
    sampler, lanes, _ = plan(method.sampler(Problem(process, event)), ACCELERATOR)
    assert lanes * sampler.paths >= 2**14
    kernel, words = jax.jit(lambda *arguments: execute.draw_batch(*arguments, lanes, None)[:2]), np.zeros(2, np.uint32)
    flat, structure = jax.tree.flatten(canonical(sampler))
    whole = jax.jit(lambda *leaves: kernel(jax.tree.unflatten(structure, leaves), words, words))
    text = jax.export.export(whole, platforms=["cuda", "tpu"])(*flat).mlir_module()
    assert not re.search(r"callback|[<x]f64>|complex<", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
    for_gpu = jax.export.export(whole, platforms=["cuda"])(*flat).mlir_module()
    assert not re.search(r"stablehlo.(case|if)\b", for_gpu)
    assert name not in OF_KNOWN_LENGTH or "while[" not in str(jax.make_jaxpr(whole)(*flat))


@broadcasting
def test_an_accelerators_arrangement_draws_the_same_paths():
    sampler, words = rare.BigJump(0.22, 0.16, 2).sampler(Problem(*ruin())), np.zeros(2, np.uint32)
    arranged = (plan(sampler, hardware).sampler for hardware in (ACCELERATOR, Hardware("cpu")))
    first, second = (
        execute._draw_quickly_compiled(canonical(each), words, words, 256, None).values[0] for each in arranged
    )
    np.testing.assert_allclose(first, second, atol=1e-3)


@broadcasting
def test_an_accelerator_draws_no_more_than_is_wanted():
    sampler = rare.Crude().sampler(Problem(*ruin()))
    assert [plan(sampler, ACCELERATOR, wanted=count).lanes for count in (4096, 5000)] == [4096, 8192]


@broadcasting
def test_an_accelerator_is_never_narrower_than_a_cpu_and_pads_no_short_path():
    def planned(process, event, method, hardware):
        return plan(method.sampler(Problem(process, event)), hardware)

    wide = rare.RandomWalk(rare.Normal(0.0, 1.0), 10**6), rare.Final() > 0, rare.Crude()
    assert planned(*wide, Hardware("gpu", memory=2**20)).lanes >= planned(*wide, Hardware("cpu")).lanes
    assert planned(*TOTAL, rare.AsmussenKroese(), ACCELERATOR).sampler.block <= 16


def test_a_tpu_is_not_advised_float64_and_keeps_its_range_checks(monkeypatch):
    for module in (modes, doubt, numerics):
        monkeypatch.setattr(module, "platform", lambda: "tpu")
    assert doubt.wider_floats("rescale it") == "rescale it" and numerics.log_rounding() > 1e-4
    with modes.float_width(True):
        assert not numerics.fits(1e-60) and numerics.smallest() > 1e-38


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "most"),
    [(ruin(), 20), ((rare.StaticModel(jnp.sum, [rare.Normal(0.0, 1.0)] * 4), rare.Final() > 10), 20)],
    ids=["a mixture", "a guide"],
)
def test_an_easy_problem_makes_few_round_trips_with_an_accelerators_plan(monkeypatch, problem, most):
    launches, compiled = [], compile.Kernel.compiled

    def counted(kernel, *arguments):
        program = compiled(kernel, *arguments)
        is_on_the_host = isinstance(jax.config.jax_default_device, jax.Device)
        if is_on_the_host or kernel.__name__ in ("_sums", "unjudged"):  # which are not waited for by themselves
            return program
        return lambda *given: launches.append(kernel.__name__) or program(*given)

    monkeypatch.setattr(compile.Kernel, "compiled", counted)
    monkeypatch.setattr(execute, "hardware_of", lambda devices: Hardware("gpu", memory=15 * 2**30))
    for module in ("engine.plan", "tuning.search.scout"):
        monkeypatch.setattr(f"jaxrare.{module}.platform", lambda: "gpu")
    assert not rare.estimate(KEY, *problem).warnings
    assert len(launches) <= most, launches
