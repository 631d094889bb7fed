"""The example that goes from images to nodes."""

import json

import pytest

from support.camera import camera_example


def test_the_closed_loop_agrees_on_images_that_had_no_part_in_the_prediction():
    result = camera_example()[1].validate()
    assert (result.conclusion, result.notes) == ("agrees", [])


def test_the_front_with_the_verifier_beats_the_one_without():
    setups = json.loads((camera_example()[0] / "out" / "setups.json").read_text())["setups"]
    assert setups["confidence"]["hypervolume"] > 1.03 * setups["none"]["hypervolume"]


def test_the_nodes_decide_by_the_table_on_images_and_distances():
    pytest.importorskip("rclpy")
    pipeline = camera_example()[1]
    result = pipeline.simulate(legs=200)
    assert (result.wrong_decisions, result.comparisons[1].conclusion) == (0, "agrees")
    assert all("zone=0" in line for line in pipeline.replay(3))
