"""What was released keeps working. `python tests/released.py` on a release writes its file in stored/."""

import pytest
import released
from support import stored_file

import jaxrare as rare

each_release = pytest.mark.parametrize("release", ["cf81403", "6a8d2d2"])


def test_an_estimates_fields_keep_their_places():
    names = "value log_value std_error rel_error interval samples hits cv2 status warnings method reason seconds"
    assert rare.Estimate.__match_args__[:15] == (*names.split(), "bias_bound", "evidence")


@each_release
def test_released_names_and_signatures_still_hold(release):
    now = released.signatures()
    for name, before in stored_file(f"release_{release}.json")["signatures"].items():
        positional = [each for each in before if each[1] != "KEYWORD_ONLY"]
        assert [each[:2] for each in now[name][: len(positional)]] == [each[:2] for each in positional], name
        defaults = {each[0]: each[2] for each in now[name]}
        assert all(default in (None, defaults.pop(parameter)) for parameter, _, default in before), name
        assert None not in defaults.values(), f"{name} requires more"


@each_release
@pytest.mark.filterwarnings("ignore:the run was stopped")
def test_problems_are_described_as_stored_estimates_describe_them(release):
    assert released.descriptions() == stored_file(f"release_{release}.json")["descriptions"]
