import numpy as np
import pytest

from deepdecs.api.studies import load_study
from deepdecs.mobile.synthesis import Candidates, threshold_tables
from deepdecs.pipeline.modelling import unmeasured_model
from deepdecs_ros.mobile.primitives import GO, HIGH, LOW, SLOW, STOP
from support import ROOT

GRADES = (3, 2)


def tables_of(study, read):
    return Candidates(unmeasured_model(load_study(ROOT / study / "study.yaml")), [0, 1, 2]).tables(GRADES, read)


@pytest.mark.parametrize("read", [(0,), (1,), (0, 1)])
def test_a_surer_go_is_never_slower_and_a_surer_stop_never_faster(read):
    for table in threshold_tables(GRADES, read):
        by_grade = table.reshape(2, 3, *GRADES[::-1])
        for axis in (-1, -2):
            assert (np.diff(by_grade[:, GO], axis=axis) <= 0).all()
            assert (np.diff(by_grade[:, STOP], axis=axis) >= 0).all()
        assert (table[:, GO, -1].tolist(), table[:, STOP, -1].tolist()) == ([GO, GO], [STOP, STOP])


def test_the_tables_run_from_yielding_only_when_sure_to_going_only_when_sure():
    tables = np.array(list(threshold_tables(GRADES[:1], (0,))))
    assert tables[0, HIGH].tolist() == [[SLOW, SLOW, GO], [SLOW] * 3, [STOP] * 3]
    assert tables[0, LOW].tolist() == [[STOP, STOP, GO], [STOP, STOP, SLOW], [STOP] * 3]
    assert tables[-1, HIGH].tolist() == [[GO] * 3, [GO, GO, SLOW], [GO, GO, STOP]]
    assert tables[-1, LOW].tolist() == [[GO] * 3, [GO] * 3, [GO, GO, STOP]]


def test_no_table_stops_from_a_low_speed_for_a_class_that_it_always_passes_at_full_speed():
    slow = tables_of("config/braking", (0, 1))[:, :, SLOW]
    assert not ((slow[:, LOW] == STOP) & (slow[:, HIGH] == GO)).all(axis=1).any()


def test_a_setup_has_every_table_of_its_subsets():
    none, first, second, both = (
        {table.tobytes() for table in tables_of("config/braking", read)} for read in ((), (0,), (1,), (0, 1))
    )
    assert none < first < both and none < second < both


def test_a_format_3_model_stops_where_stop_is_predicted_and_only_there():
    tables = tables_of("test/format3", (0, 1))
    assert len(tables) > 3 and (tables[:, LOW] == tables[:, HIGH]).all()
    assert (tables[:, :, STOP] == STOP).all() and tables[:, :, :STOP].max() == SLOW
