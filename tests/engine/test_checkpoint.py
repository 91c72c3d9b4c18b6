import json
import shutil
import subprocess
import sys
import time

import jax
import pytest
from support import KEY, autoregression, ruin, stored_file

import jaxrare as rare
from jaxrare.cli.main import main
from jaxrare.core.modes import float_width
from jaxrare.driver import job

MODEL = """
import jaxrare as rare

process, event, method = rare.RandomWalk(rare.Lomax(2.0), 5), rare.Final() > 100, rare.Crude()
"""
WALK = rare.RandomWalk(rare.Lomax(2.0), 5)


def run(samples, checkpoint=None, key=KEY, level=100):
    return rare.estimate(key, WALK, rare.Final() > level, method=rare.Crude(), samples=samples, checkpoint=checkpoint)


def test_a_killed_run_continues_and_repeats_no_sample(tmp_path, capsys):
    (model := tmp_path / "model.py").write_text(MODEL)
    command = ["run", str(model), "--checkpoint", str(saved := tmp_path / "run.json"), "--json", "--samples"]
    with subprocess.Popen([sys.executable, "-m", "jaxrare", *command, "1e12"]) as child:
        try:
            while not saved.exists() and child.poll() is None:
                time.sleep(0.05)
        finally:
            child.kill()
    before = json.loads(saved.read_text())["estimate"]
    main([*command, str(before["samples"] + 300_000)])
    continued, whole = json.loads(capsys.readouterr().out), run(before["samples"] + 300_000)
    assert before["status"] == "running" and (continued["samples"], continued["hits"]) == (whole.samples, whole.hits)


def test_format_1_is_continued_from_its_own_sums(tmp_path):
    (saved := tmp_path / "run.json").write_text(json.dumps(stored := stored_file("checkpoint_format_1.json")))
    assert run(100_000, saved).to_dict() == stored["estimate"]
    assert run(300_000, saved).hits == run(300_000).hits


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda text: text[:-40], {}, "is damaged"),
        (lambda text: text.replace('"next": 1', '"next": 2'), {}, "is damaged"),
        (str, {"level": 90}, "another problem"),
        (str, {"key": jax.random.key(1)}, "another key"),
    ],
)
def test_a_damaged_or_foreign_file_is_refused_and_left(tmp_path, change, options, message):
    (saved := tmp_path / "run.json").write_text(text := change(json.dumps(stored_file("checkpoint_format_1.json"))))
    with pytest.raises(ValueError, match=f"run.json .*{message}"):
        run(300_000, saved, **options)
    assert saved.read_text() == text


def standard(function):
    return rare.StaticModel(function, rare.Normal(0.0, 1.0))


def test_format_2_is_continued_from_its_own_sums(tmp_path):
    (saved := tmp_path / "run.json").write_text(json.dumps(stored := stored_file("checkpoint_format_2.json")))
    assert run(100_000, saved).to_dict() == stored["estimate"]
    assert run(300_000, saved).hits == run(300_000).hits


@pytest.mark.parametrize(
    ("process", "level", "wide", "message"),
    [
        (standard(lambda x: x), 1, True, "another float width"),
        (standard(lambda x: x / 3), 1, False, "another problem"),
        (standard(lambda x: x), 1 + 1e-12, False, "slightly different numbers"),
        (standard(lambda x: jax.pure_callback(abs, x, x, vmap_method="expand_dims")), 1, False, "hidden from JAX"),
    ],
)
def test_sums_that_may_be_another_problems_are_refused(tmp_path, process, level, wide, message):
    options = {"method": rare.Crude(), "checkpoint": tmp_path / "run.json"}
    rare.estimate(KEY, standard(lambda x: x), rare.Final() > 1, samples=5000, **options)
    with float_width(wide), pytest.raises(ValueError, match=message):
        rare.estimate(KEY, process, rare.Final() > level, samples=9000, **options)


@pytest.mark.parametrize("problem", [ruin(), autoregression()[:2]], ids=["mixture", "guide"])
@pytest.mark.slow
def test_a_resumed_run_does_not_tune_again(tmp_path, monkeypatch, problem):
    before = rare.estimate(KEY, *problem, samples=50_000, checkpoint=tmp_path / "run.json")
    monkeypatch.setattr(job, "choose", None)
    after = rare.estimate(KEY, *problem, samples=80_000, checkpoint=tmp_path / "run.json")
    afresh = rare.estimate(KEY, *problem, samples=80_000, method=before.method)
    assert (after.reason, after.value) == (before.reason, pytest.approx(afresh.value, rel=1e-3))


def test_a_failed_write_warns_and_the_run_goes_on(tmp_path):
    (folder := tmp_path / "gone").mkdir()

    def remove(_):
        shutil.rmtree(folder, ignore_errors=True)

    options = {"method": rare.Crude(), "samples": 100_000, "checkpoint": folder / "run.json", "callback": remove}
    with pytest.warns(RuntimeWarning, match="could not be written"):
        assert rare.estimate(KEY, WALK, rare.Final() > 100, **options).hits == run(100_000).hits
