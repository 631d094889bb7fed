"""The Box2D robot in a process of its own, behind the deployed gate."""

import csv
import dataclasses
import tempfile
import unittest
from pathlib import Path

import pytest

from support.braking_bundle import WORLD, braking_bundle
from support.launching import described, included, launch_testing

LEGS = 3


@pytest.mark.launch_test
def generate_test_description():
    folder = tempfile.TemporaryDirectory()
    files = {name: Path(folder.name) / name for name in ("bundle", "tracks", "verdict_file", "drives_file")}
    braking_bundle(dataclasses.replace(WORLD, routes=((0, 0, 3, 0),))).save(files["bundle"])
    # Every 4 s someone crosses the way, so slowly that a robot which never waits nearly always meets them.
    crossings = (f"{4 * n + 8 * end},{n},2,{4 * end - 2}\n" for n in range(40) for end in (0, 1))
    files["tracks"].write_text("time,id,x,y\n" + "".join(crossings))
    simulation = included("simulate", legs=LEGS, allow_inconclusive="true", namespace="braking", noise=0.01, **files)
    return described(simulation, folder=folder, drives_file=files["drives_file"])


class TestWhileRunning(unittest.TestCase):
    def test_it_ends_with_a_verdict_on_the_changed_robot(self, proc_output):
        proc_output.assertWaitFor("departs from the bundle: noise 0.01", timeout=240, stream="stderr")


@launch_testing.post_shutdown_test()
class TestAfterwards(unittest.TestCase):
    def test_it_was_held_back_and_arrived_and_ran_into_nobody(self, drives_file):
        rows = list(csv.DictReader(drives_file.read_text().splitlines()))
        arrivals = [float(row["end"]) - float(row["ready"]) for row in rows if float(row["to_x"]) >= 2.99]
        assert len(arrivals) == LEGS and max(arrivals) > 5, rows
        assert {row["at_fault"] for row in rows} == {"0"}, rows
