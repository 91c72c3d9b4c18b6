import re

import pytest

from jaxrare.cli import benchmark, verification
from jaxrare.cli.examples import EXAMPLES
from jaxrare.cli.main import main


def test_the_command_line_runs_the_main_job_and_lists_the_rest(capsys):
    main([])
    printed = capsys.readouterr().out
    assert float(re.search(r"probability: (\S+)", printed)[1]) == pytest.approx(3.8661e-5, rel=0.04)
    assert "crude sampling" in printed
    with pytest.raises(SystemExit):
        main(["--help"])
    listed = capsys.readouterr().out
    assert all(name in listed and len(build()) == 2 for name, build in EXAMPLES.items())


def test_the_benchmark_fails_on_a_device_that_gives_a_wrong_answer(monkeypatch):
    sound = verification.TRIALS["plain sampling"]
    monkeypatch.setattr(benchmark, "TRIALS", {"sound": sound, "not": lambda: sound()._replace(answer=0.08)})
    lines = []
    with pytest.raises(SystemExit, match="1 of 2 answers are wrong"):
        lines.extend(benchmark.report(0.1))
    assert lines[-2].endswith("ok") and lines[-1].endswith("WRONG")
