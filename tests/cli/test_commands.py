import re

import pytest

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
