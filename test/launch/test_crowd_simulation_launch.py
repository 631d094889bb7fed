import tempfile
import unittest
from pathlib import Path

import numpy as np
import pytest

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.bundle.format2.drivers import bundle_driver
from deepdecs_ros.bundle.format2.driving import drive
from deepdecs_ros.bundle.format2.run import IdealRun
from deepdecs_ros.sim.csv_files import drives_csv
from deepdecs_ros.sim.site import fresh_site
from deepdecs_ros.testing import assert_agrees
from support import CROWD_BUNDLE
from support.launching import assert_all_exited_cleanly, described, included, launch_testing

LEGS = 15


@pytest.mark.launch_test
def generate_test_description():
    folder = tempfile.TemporaryDirectory()
    files = {"verdict_file": Path(folder.name) / "verdict.json", "drives_file": Path(folder.name) / "drives.csv"}
    simulation = included("simulate", bundle=CROWD_BUNDLE, legs=LEGS, namespace="among_people", **files)
    return described(simulation, folder=folder, **files)


class TestWhileRunning(unittest.TestCase):
    def test_it_ends_with_a_verdict(self, proc_output):
        proc_output.assertWaitFor("The simulation ", timeout=240, stream="stderr")


@launch_testing.post_shutdown_test()
class TestAfterwards(unittest.TestCase):
    def test_the_simulation_agrees(self, verdict_file):
        assert_agrees(CROWD_BUNDLE, verdict_file, min_legs=LEGS)

    def test_the_nodes_decided_as_the_bulk_run_does(self, drives_file):
        bundle = Bundle.load(CROWD_BUNDLE)
        site = fresh_site(bundle, 0)
        legs = site.legs(LEGS)
        in_bulk = IdealRun(site, legs, drive(site, legs, bundle_driver(bundle, np.random.default_rng(0))))
        assert not in_bulk.looks.go.all()
        assert drives_file.read_text() == drives_csv(in_bulk)

    def test_all_processes_exit_cleanly(self, proc_info):
        assert_all_exited_cleanly(proc_info, 3)
