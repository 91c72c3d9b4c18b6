import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxrare as rare
from jaxrare.cli import cache, programs
from jaxrare.core.compile import KEEPER, Kernel
from jaxrare.core.modes import float_width
from jaxrare.distributions.host import evaluate

MODEL = """
import jaxrare as rare

{patch}
process, event, method = rare.RandomWalk(rare.Pareto({alpha}), 1), rare.Final() > 2, rare.Crude()
"""


@pytest.fixture
def started(tmp_path):
    """Evaluates a law as a new process would: its value, and how many kernels that compiled."""

    def start(law, name="sf", at=2.0, then=lambda: None):
        compiled = []
        keeper = programs.Programs(tmp_path, lambda lowered: compiled.append(1) or cache._compiled_afresh(lowered))
        then()
        token = KEEPER.set(keeper.find)
        try:
            return evaluate(law, name, at).tolist(), len(compiled)
        finally:
            KEEPER.reset(token)

    return start


def test_a_program_serves_new_numbers_and_nothing_else(started):
    assert started(rare.Pareto(2.0)) == (pytest.approx(1 / 4), 1)
    assert started(rare.Pareto(3.0)) == (pytest.approx(1 / 8), 0)
    assert started(rare.Lomax(2.0)) == (pytest.approx(1 / 9), 1)
    assert started(rare.Pareto(2.0), "cdf") == (pytest.approx(3 / 4), 1)
    assert started(rare.Pareto(2.0), at=[4.0]) == (pytest.approx([1 / 16]), 1)
    with float_width(True):
        assert started(rare.Pareto(2.0), at=3.0) == (pytest.approx(1 / 9, rel=1e-14), 1)
    with jax.default_matmul_precision("bfloat16"):
        assert started(rare.Pareto(2.0))[1] == 1


def test_another_source_or_processor_compiles_again(started, tmp_path, monkeypatch):
    monkeypatch.setattr(programs, "_PACKAGE", tmp_path)
    counts = []
    for source, processor in ("aa", "aa", "ba", "bb"):
        (tmp_path / "source.py").write_text(source)
        monkeypatch.setattr(programs, "_processor", lambda name=processor: name)
        counts.append(started(rare.Pareto(2.0))[1])
    assert counts == [1, 0, 1, 1]


def test_users_code_is_never_kept(started, tmp_path, monkeypatch):
    class Pareto(rare.Pareto):
        pass

    assert started(Pareto(2.0)) == (pytest.approx(1 / 4), 0)
    assert started(rare.Pareto(2.0), then=lambda: monkeypatch.setattr(Kernel, "more", 1, raising=False))[1] == 0
    assert programs.Programs(tmp_path, None).find("kernel", (np.sin,), (), None) is None
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("damage", [lambda whole: b"", lambda whole: whole[:-9], lambda whole: whole[:-1] + b"x"])
def test_a_damaged_program_is_replaced(started, tmp_path, damage):
    started(rare.Pareto(2.0))
    (path,) = tmp_path.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [started(rare.Pareto(2.0)) for _ in range(2)] == [(pytest.approx(1 / 4), count) for count in (1, 0)]


def test_a_folder_that_cannot_be_written_stops_nothing(started, tmp_path):
    tmp_path.rmdir()
    assert started(rare.Pareto(2.0)) == (pytest.approx(1 / 4), 1)


def test_a_second_start_traces_no_sampler_and_sees_every_change(tmp_path):
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "JAX_LOG_COMPILES": "1"}

    def start(alpha, patch=""):
        (model := tmp_path / "model.py").write_text(MODEL.format(alpha=alpha, patch=patch))
        command = [sys.executable, "-m", "jaxrare", "run", model, "--json", "--samples", "1e5"]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        return json.loads(done.stdout)["hits"] / 1e5, "draw_batch" in done.stderr

    def near(chance):
        return pytest.approx(chance, abs=4 * (chance * (1 - chance) / 1e5) ** 0.5)

    assert start(2.0) == (near(1 / 4), True)
    assert start(3.0) == (near(1 / 8), False)
    assert start(2.0, "rare.Pareto.isf_of_log = rare.Lomax.isf_of_log") == (near(1 / 9), True)
