import pytest
from differential import cases, compare, errors_apart
from hypothesis import Phase, given, settings


@settings(max_examples=6, phases=[Phase.generate])
@given(cases)
@pytest.mark.slow
def test_a_random_problem_agrees_with_plain_simulation(case):
    doubts, numbers = compare(case, 0)
    assert not doubts
    for name, *found in numbers:
        assert errors_apart(*found) < 4.5, name
