import collections

import pytest

from support.fuzzing import outcome


@pytest.mark.parametrize("target", ["model", "query", "matrices", "bundle"])
def test_every_input_ends_in_a_value_or_a_refusal(tmp_path, target):
    outcomes = collections.Counter(outcome(target, seed, tmp_path) for seed in range(80))
    # With only one kind of outcome, the inputs would be testing little.
    assert min(outcomes["value"], outcomes["refused"]) >= 5
