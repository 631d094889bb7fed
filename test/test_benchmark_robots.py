"""The black-box robots and the readers of the public recordings."""

import numpy as np
import pytest

from benchmarks.datasets import read_eth, read_forum
from benchmarks.robots.recount import Crowd, Stretch, recount
from benchmarks.workbench import black_box


def test_the_published_formats_become_seconds_and_metres(tmp_path):
    (tmp_path / "forum").write_text("% Total\n\nProperties.R7=[2 9 18 ];\n TRACK.R7=[[100 200 9];[0 10 18]];\n")
    assert read_forum(tmp_path / "forum") == pytest.approx(np.array([[1, 7, 2.47, 4.94], [2, 7, 0, 0.247]]))
    (tmp_path / "eth").write_text("  7.8e+02  1.0e+00  8.4e+00  0.0e+00  3.5e+00  1.6e+00  0.0e+00  1.7e-01\n" * 2)
    assert read_eth(tmp_path / "eth")[0] == pytest.approx([52, 1, 8.4, 3.5])


def test_the_recount_finds_a_contact_between_samples_that_the_run_denies(tmp_path):
    (tmp_path / "tracks.csv").write_text("time,id,x,y\n0,1,2,-2\n4,1,2,2\n")
    legs = [[Stretch(start, start, start + 4, 0j, 4 + 0j, contact=False)] for start in (0, 1.5)]
    counted = recount(Crowd(tmp_path / "tracks.csv"), legs, 0.6, 1)
    assert (counted["contact"], counted["disputed"]) == (0.5, 0.5)


def test_with_no_safety_layer_the_indoor_robot_arrives_and_hits_people():
    pytest.importorskip("rclpy")
    assert black_box("indoors", "none", "--only", "a doorway|someone stands in the way") == "1 of 2 scenes"
