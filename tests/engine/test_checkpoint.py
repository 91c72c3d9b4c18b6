import json
import subprocess
import sys
import time

import jax
import pytest
from support import KEY, stored_file

import jaxrare as rare
from jaxrare.cli.main import main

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
