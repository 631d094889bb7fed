"""The Box2D robot behind the real nodes and the gate, in one process."""

import dataclasses
import functools

import numpy as np
import pytest

from deepdecs.mobile.simulation import simulate_legs, simulate_sequentially
from deepdecs_ros.bundle.contents import Prediction
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.changes import Changes
from deepdecs_ros.mobile.tracks import Area
from deepdecs_ros.mobile.world import Sensor
from deepdecs_ros.nodes.composition import Composition, SiteJob, drive_batch
from deepdecs_ros.nodes.simulation import SimulationNode
from deepdecs_ros.nodes.simulator import Scenario
from deepdecs_ros.sim.record import Record
from deepdecs_ros.sim.robot.runner import LegRunner
from deepdecs_ros.sim.site import Site
from deepdecs_ros.workers import Cores
from support import ROBOT_BUNDLE, braking_bundle, crowd_bundle
from support.command import deepdecs
from support.crowds import paths

ROUTE = ((0, 0, 3, 0),)
BRAKING = dataclasses.replace(braking_bundle.WORLD, routes=ROUTE)
#: Reaches the middle of the way just as a robot that never waits does.
CROSSING = [(5, 2 + 8.2j), (20, 2 - 6.8j)]


def site_of(world, *people, ready=(10,)):
    blocks = np.array([[time - 0.02, time - 0.01] for time in ready])
    return Site(world, paths(*people), Area(-5, -5, 5, 5), blocks, [0])


def saved(folder, world=BRAKING):
    braking_bundle.braking_bundle(world).save(folder / "braking.bundle")
    return folder / "braking.bundle"


def driven(bundle, site, count):
    legs = site.legs(count)
    return Record(site.world, legs, drive_batch(SiteJob(bundle, site), (0, legs)))


def simulation_on(site):
    """Of one leg, with the noise of a first batch."""
    batch = dataclasses.replace(site, seed=[*site.seed, 0])
    return functools.partial(SimulationNode, scenario=Scenario(1, batch, site.legs(1)))


def spin_until(composition, is_done):
    while not is_done():
        composition.executor.spin_once(timeout_sec=0.1)


@pytest.mark.parametrize(
    "sensor",
    [
        BRAKING.sensor,
        Sensor(noise=0.01, field_of_view=270, scan=1),
        Sensor(noise=0.01, scan=1, no_return="zero", mounts=((0.2, 0.1, 0.8), (-0.2, -0.1, -2.4))),
    ],
)
def test_the_gate_keeps_it_from_someone_whom_it_would_hit(tmp_path, sensor):
    site = site_of(world := dataclasses.replace(BRAKING, sensor=sensor), CROSSING)
    assert LegRunner(world, site.tracks, site.legs(1), [0], Changes()).ungated().outcomes().impact[0] > 0.5
    outcomes = driven(saved(tmp_path, world), site, 1).outcomes()
    assert not outcomes.touched[0] and not outcomes.given_up[0]
    assert outcomes.seconds[0] > outcomes.seconds_alone[0] + 0.5


def test_the_gate_costs_no_time_where_nobody_is(tmp_path):
    record = driven(saved(tmp_path), site_of(BRAKING, CROSSING, ready=(100, 200)), 50)
    assert len(record.logs) == 50
    assert record.block_sums().extra_time.value == pytest.approx(0, abs=1e-3)


def test_a_fault_in_lock_step_changes_nothing(tmp_path):
    bundle, site = saved(tmp_path), site_of(BRAKING, CROSSING)
    undisturbed = driven(bundle, site, 1)
    with Composition() as composition:
        simulation = composition.add(simulation_on(site), bundle=str(bundle))
        composition.add_robot_nodes(bundle, 1)
        simulator = simulation.simulator
        spin_until(composition, lambda: simulator._episode.seconds > 0.5)
        disturbed = simulator._episode
        simulator._people.publish(simulator._stamp + 1, "base_link", np.array([complex("nan")]), np.array([0]))
        spin_until(composition, lambda: simulation.exit_code is not None)
    assert not disturbed.has_ended
    assert simulator.record.drives_csv() == undisturbed.drives_csv()


def test_a_stop_by_an_input_check_is_part_of_the_leg(tmp_path):
    # They catch up at twice the robot's speed, as someone who stands ahead would seem to on a sensor that is turned.
    world = dataclasses.replace(BRAKING, routes=((0, 0, 6, 0),), sensor=Sensor())
    chaser = [(12.5, -2.5 + 0.1j), (22.5, -2.5 + 20 * world.speed + 0.1j)]
    bundle, site, reasons = saved(tmp_path, world), site_of(world, chaser), set()
    with Composition() as composition:
        simulation = composition.add(simulation_on(site), bundle=str(bundle), patience=5.0)
        composition.add_robot_nodes(bundle, 1)
        simulator = simulation.simulator
        spin_until(composition, lambda: reasons.add(simulator.stall_reason) or simulation.exit_code is not None)
    assert any("may be turned" in reason for reason in reasons)
    (log,) = simulator.record.logs
    assert not log.given_up and log.seconds > log.seconds_alone + 0.3


def test_in_real_time_it_waits_for_the_gate_too(tmp_path):
    """Someone stands in the way for long, so that it does not matter how late a busy machine makes the nodes."""
    site = site_of(BRAKING, [(0, 2.8), (15, 2.8), (16, 2.8 + 2j)])
    bundle, kind = saved(tmp_path), simulation_on(site)
    with Composition() as composition:
        simulation = composition.add(kind, bundle=str(bundle), real_time=True, speed=2.0)
        composition.add_robot_nodes(bundle, 1)
        spin_until(composition, lambda: simulation.exit_code is not None)
    outcomes = simulation.simulator.record.outcomes()
    assert not outcomes.touched[0] and not outcomes.given_up[0]
    assert outcomes.seconds[0] > 5.5


def test_with_no_gate_it_does_not_move_and_says_so(tmp_path):
    bundle, kind = saved(tmp_path), simulation_on(site_of(BRAKING, CROSSING))
    with Composition() as composition:
        simulation = composition.add(kind, bundle=str(bundle), patience=1.0)
        composition.add_robot_nodes(bundle, 1, gate=False)
        spin_until(composition, lambda: simulation.exit_code is not None)
    assert (simulation.exit_code, simulation.simulator.legs_done) == (2, 0)
    assert "the gate has not answered" in simulation.failure


def test_a_format_2_bundle_is_rejected_when_its_robot_brakes(tmp_path):
    """In each block, someone steps out ahead and stands in the way for a while."""
    world = dataclasses.replace(crowd_bundle.WORLD, routes=ROUTE, sensor=Sensor(range=1.5))
    ready = range(20, 180, 20)
    people = [[(time, 2.5 + 0.01j), (time + 4.5, 2.5 + 0.01j), (time + 6, 2.5 + 2j)] for time in ready]
    site = site_of(world, *people, ready=ready)
    promise = {"contacts": Prediction("", 0.0, 0.0, 0.02, 0.005)}
    path = crowd_bundle.saved_crowd_bundle(
        tmp_path / "ideal.bundle", world, margin=0.1, predictions=promise, simulated={"contact": "contacts"}
    )

    assert simulate_legs(path, site, 4, Changes(), Cores(1))[0].tally.collisions == 0
    verdict, _ = simulate_legs(path, site, 6, Changes(latency=0.2, acceleration=0.5, deceleration=1), Cores(1))
    assert verdict.conclusion == "disagrees"
    assert "latency 0.2, acceleration 0.5, deceleration 1" in verdict.describe()


def test_workers_change_no_result_and_the_time_limit_ends_a_run(tmp_path, monkeypatch):
    monkeypatch.setattr("deepdecs.mobile.simulation._LEGS_PER_BATCH", 2)
    bundle, site = saved(tmp_path), site_of(BRAKING, CROSSING, ready=(9.5, 10, 10.5, 100))
    one, two = (simulate_sequentially(bundle, site, 5, Changes(), Cores(workers), 600) for workers in (1, 2))
    assert one == two and one[0].tally.legs == 5 and one[1].startswith("leg,") and ",weight\n" in one[1]
    cut, _ = simulate_sequentially(bundle, site, 50, Changes(), Cores(1), 1e-3)
    assert cut.tally.legs <= 2 and not cut.agrees and "Raise the time limit" in cut.describe()


def test_the_papers_world_takes_no_changes():
    result = deepdecs("simulate", ROBOT_BUNDLE, "--latency", "0.2")
    assert result.code == 2 and "latency: only for a crowd" in result.err
    with Composition() as composition, pytest.raises(InputError, match="deceleration must be from"):
        composition.add(SimulationNode, bundle=str(ROBOT_BUNDLE), deceleration=0.0)
