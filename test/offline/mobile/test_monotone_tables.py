import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from deepdecs.mobile.synthesis import boldness_ranks, monotone_tables, thin_situations
from deepdecs_ros.perception.outcomes import outcome_number

GRADES = (3, 2)
NUMBERS = np.array([[outcome_number([first, second], GRADES) for second in range(2)] for first in range(3)])


def sparse_counts(seed):
    return np.random.default_rng(seed).choice([0, 2, 500], (6, 3, 3), p=[0.6, 0.2, 0.2])


@given(st.integers(0, 10**6))
def test_surer_go_is_never_more_timid_and_surer_stop_never_bolder(seed):
    for table in monotone_tables(sparse_counts(seed), GRADES):
        go, slow, stop = table[:, NUMBERS]
        for verifier in range(2):
            assert (np.diff(go, axis=verifier) <= 0).all()
            assert (np.diff([slow, stop], axis=verifier + 1) >= 0).all()
        assert go[-1, -1] == 0
        assert slow.max() < stop.min() == 2
        assert go.max() <= slow.min() <= slow.max() <= stop.min()


@given(st.integers(0, 10**6))
def test_a_thin_situation_acts_as_a_well_counted_neighbour_of_its_class(seed):
    counts = sparse_counts(seed)
    thin = thin_situations(counts)
    for table in monotone_tables(counts, GRADES):
        for actions, is_thin in zip(table, thin, strict=True):
            assert set(actions) == set(actions[~is_thin]) or (is_thin.all() and len(set(actions)) == 1)


def test_the_tables_run_from_trusting_the_class_to_never_slowing_down():
    tables = monotone_tables(np.full((6, 3, 3), 100), GRADES)
    assert tables[0].tolist() == [[0] * 6, [1] * 6, [2] * 6]
    assert min(map(np.count_nonzero, tables)) == 6
    assert len({table.tobytes() for table in tables}) == len(tables) == 8
    assert sorted(boldness_ranks(GRADES).ravel()) == list(range(18))
