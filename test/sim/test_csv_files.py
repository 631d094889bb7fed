"""Tracks as CSV."""

import pytest

from deepdecs_ros.errors import InputError
from deepdecs_ros.sim.csv_files import read_clean_tracks, tracks_csv
from support.crowds import wanderers


def test_clean_tracks_are_read_back_whole(write):
    tracks = wanderers(0, people=5)
    again = read_clean_tracks(write("t.csv", tracks_csv(tracks)))
    assert (again.positions == tracks.positions).all() and (again.times == tracks.times).all()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,time,x,y\n1,2,3,4\n", "line 1: expected the header"),
        ("time,id,x,y\n1,2,3,4\n2,2,nan,4\n", "line 3: expected four numbers"),
        ("time,id,x,y\n", "no rows"),
        (b"\xff\xfe", "cannot be read"),
    ],
)
def test_other_tables_are_refused_with_the_place(write, content, message):
    with pytest.raises(InputError, match=f"t.csv.*{message}"):
        read_clean_tracks(write("t.csv", content))
