import ast
import importlib
import re
from pathlib import Path

import pytest

import jaxrare as rare
from jaxrare.__main__ import main
from jaxrare.examples import EXAMPLES

ROOT = Path(__file__).parents[1]
PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in page.read_text()]
LAYERS = ["core", "distributions", "processes", "events", "methods", "tuning", "engine", "choice", "cross_check"]
LAYERS += ["report", "estimate", "tune", "analysis", "sweep", "measures", "plot"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run_without_a_warning(page, capsys):
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), {})
    printed = capsys.readouterr().out
    assert printed and "nan" not in printed


def test_every_public_name_has_an_example():
    public = [getattr(module, name) for module in (rare, rare.plot) for name in module.__all__ if name != "plot"]
    assert [each for each in public if ">>>" not in each.__doc__] == []


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    home = Path(importlib.import_module(f"jaxrare.{layer}").__file__)
    for file in home.parent.rglob("*.py") if home.stem == "__init__" else [home]:
        modules = [node.module for node in ast.walk(ast.parse(file.read_text())) if isinstance(node, ast.ImportFrom)]
        used = {module.split(".")[1] for module in modules if module.startswith("jaxrare.")}
        assert used <= set(LAYERS[: LAYERS.index(layer) + 1]), file


def test_the_command_line_runs_the_main_job_and_lists_the_rest(capsys):
    main([])
    printed = capsys.readouterr().out
    assert float(re.search(r"probability: (\S+)", printed)[1]) == pytest.approx(3.8661e-5, rel=0.04)
    assert "crude sampling" in printed
    with pytest.raises(SystemExit):
        main(["--help"])
    listed = capsys.readouterr().out
    assert all(name in listed and len(build()) == 2 for name, build in EXAMPLES.items())
