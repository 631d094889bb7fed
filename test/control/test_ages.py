import pytest

from deepdecs_ros.control.ages import Ages


def test_all_that_was_queued_during_a_freeze_is_old_each_time():
    ages = Ages(limit=0.3)
    for woke in (10, 20):
        assert ages.age(woke - 4, woke - 3.999) < 0.01
        assert [ages.age(woke - age, woke) for age in (3, 2.9, 1)] == pytest.approx([3, 2.9, 1])


@pytest.mark.parametrize(("offset", "late"), [(-40.0, 0), (0.1, 0), (40.0, 6)])
def test_a_sender_whose_clock_is_off_is_soon_believed_and_its_delays_still_show(offset, late):
    ages = Ages(limit=0.3)
    assert sum(ages.age(100 + step / 4 - offset, 100 + step / 4) > 0.3 for step in range(20)) == late
    assert ages.age(110 - offset, 111) > 0.9
