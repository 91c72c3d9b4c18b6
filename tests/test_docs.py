import inspect
import math
import re
import sys
from pathlib import Path

import pytest

import jaxrare as rare

ROOT = Path(__file__).parents[1]
PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in page.read_text()]


def numbers_in(text):
    return [float(each) for each in re.findall(r"-?\d+\.?\d*(?:e[-+]?\d+)?", re.sub(r"(?<=\d),(?=\d{3})", "", text))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_the_examples_print_what_their_comments_say(page):
    """Each `print` ends in a comment, "about" and some numbers. They must be printed, in order, to within 10%."""
    lines, printed = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)).splitlines(), {}

    def record(*values, **options):
        printed[sys._getframe(1).f_lineno - 1] = " ".join(map(str, values))

    exec("\n".join(lines), {"print": record})
    assert printed
    for number, text in printed.items():
        promised, found = numbers_in(lines[number].partition("# about")[2].partition("±")[0]), iter(numbers_in(text))
        assert promised, f"{lines[number]} promises nothing, and prints {text}"
        assert all(any(math.isclose(each, value, rel_tol=0.1) for each in found) for value in promised), (
            lines[number],
            text,
        )


def test_every_public_name_has_an_example():
    public = [getattr(module, name) for module in (rare, rare.plot) for name in module.__all__ if name != "plot"]
    assert [each for each in public if ">>>" not in each.__doc__] == []


def test_every_public_argument_is_described():
    public = [getattr(module, name) for module in (rare, rare.plot) for name in module.__all__ if name != "plot"]
    for each in set(public) - {rare.Estimate, rare.EstimateWarning}:
        described = re.findall(r"^ +\*?(\w+): ", each.__doc__.partition("Args:")[2].partition("Examples:")[0], re.M)
        assert set(inspect.signature(each).parameters) <= set(described), each
