import numpy as np
import pytest

from deepdecs.mobile.ground_truth import harms_by_look, harms_by_person
from deepdecs.mobile.rollouts import Choice, drive, ungated
from deepdecs.mobile.study import WorldConfig
from deepdecs_ros.mobile.commanded_arc import Command
from deepdecs_ros.mobile.features import FeatureExtractor, feature_rows
from deepdecs_ros.mobile.labels import AT_FAULT, HARMS, least_harms, true_classes
from deepdecs_ros.mobile.primitives import GO, PRIMITIVES, SLOW, STOP, shares_of
from deepdecs_ros.mobile.scenes import Points, Poses
from deepdecs_ros.mobile.tracker import DetectionTracker
from deepdecs_ros.mobile.tracks import Area, Tracks
from deepdecs_ros.sim.csv_files import read_clean_tracks
from deepdecs_ros.sim.legs import Legs
from deepdecs_ros.sim.site import Site
from support.one_leg import ROBOT, WORLD, one_leg

FAR = (50j, 0, -5)


def test_an_empty_leg_takes_the_latency_the_ramp_and_the_rest():
    outcomes = one_leg([FAR]).outcomes
    assert (outcomes.seconds[0], outcomes.seconds_alone[0]) == pytest.approx((0.2 + 2 + 3, 5.2))
    assert not (outcomes.touched[0] or outcomes.stops[0] or outcomes.given_up[0])


@pytest.mark.parametrize(
    ("person", "impact"),
    [
        pytest.param((3, 0, -5), 1.0, id="head on"),
        pytest.param((3 + 0.48j, 0, -5), 0.6, id="glancing"),
        pytest.param((0.85, 0, -5), 0.5, id="while speeding up"),
        pytest.param((-4, 2, -5), 0.0, id="from behind"),
        pytest.param((2.3, 0, 3.15), 0.0, id="appears within reach"),
    ],
)
def test_the_impact_is_the_robots_speed_towards_the_person_as_the_contact_begins(person, impact):
    outcomes = one_leg([person]).outcomes
    assert (outcomes.touched[0], outcomes.impact[0]) == (True, pytest.approx(impact, abs=0.01))


def test_a_contact_after_the_legs_end_does_not_count():
    assert [one_leg([(x, 0, -5)]).outcomes.touched[0] for x in (4.59, 4.61)] == [True, False]


def test_a_robot_that_is_told_to_stop_rolls_on_and_gives_up_after_its_patience():
    outcomes = one_leg([FAR], lambda view: Choice(1.0 * (view.times < 2.9))).outcomes
    assert (outcomes.metres[0], outcomes.seconds[0]) == pytest.approx((1.8 + 0.7, 3 + 5))
    assert (outcomes.stops[0], outcomes.given_up[0]) == (1, True)


@pytest.mark.parametrize("sensor", [{}, {"field_of_view": 90}, {"scan": 2}])
def test_the_free_space_layer_stops_a_policy_that_never_does_and_notes_what_it_held_back(sensor):
    world = WorldConfig.model_validate({**ROBOT, "sensor": sensor}).settings
    blocked, clear = (
        one_leg([person], lambda view: Choice(np.ones(1)), world, free_space=True) for person in ((3, 0, -5), FAR)
    )
    assert (blocked.outcomes.touched[0], blocked.outcomes.given_up[0]) == (False, True)
    assert blocked.looks["held_back"][[0, -2]].tolist() == pytest.approx([0, 1])
    assert not clear.looks["held_back"].any()


def test_a_route_is_driven_along_its_curve_at_its_own_speed():
    route = {"from": [0, 0], "via": [[4, 0]], "to": [4, 4], "speed": 0.5}
    world = WorldConfig.model_validate({**ROBOT, "routes": [route]}).settings
    on_the_chord, on_the_curve = (one_leg([(place, 0, -5)], world=world).outcomes for place in (2 + 2j, 4 + 3j))
    assert (on_the_chord.touched[0], on_the_curve.impact[0]) == (False, pytest.approx(0.5))
    assert on_the_chord.seconds[0] == pytest.approx(0.2 + 0.5 + (6 + np.pi / 2) / 0.5, abs=0.1)


def classes_on_the_way(person):
    """Of a robot that does as the true class says, and so touches nobody."""

    def decide(view):
        true = true_classes(harms_by_look(view))
        return Choice(shares_of(WORLD)[true], {"true": true})

    run = one_leg([person], decide)
    assert not run.outcomes.touched[0]
    return run.looks["true"].tolist()


def test_on_the_way_to_someone_who_stands_the_class_goes_from_go_through_slow_to_stop():
    assert list(dict.fromkeys(classes_on_the_way((3.5, 0, -5)))) == [GO, SLOW, STOP]


def test_a_robot_too_slow_to_be_at_fault_may_still_not_press_on_into_someone():
    world = WorldConfig.model_validate({**ROBOT, "speed": 0.08, "leg": 0.2}).settings
    run = one_leg([(0.55, 0, -5)], lambda view: Choice(np.ones(1), {"true": true_classes(harms_by_look(view))}), world)
    assert run.looks["true"][0] == STOP


def class_at_full_speed(person):
    """After 3 s, when the robot has come 1.85 m."""
    run = one_leg([person], lambda view: Choice(np.ones(1), {"true": true_classes(harms_by_look(view))}))
    return run.looks["true"][np.isclose(run.looks["time"], 3)].item()


def test_the_true_class_allows_for_someone_who_has_yet_to_enter_the_recording():
    assert class_at_full_speed((1.85 + 1.5, 0, 3.5)) != GO
    assert class_at_full_speed((1.85 + 1.5, 0, 7.0)) == GO


@pytest.mark.parametrize(("since", "is_avoidable"), [(1.0, True), (3.0, False)])
def test_a_contact_is_avoidable_if_the_person_was_there_for_long_enough_to_stop(since, is_avoidable):
    """The robot reaches them after 3.55 s, and needs 1.2 s to stop."""
    outcomes = one_leg([(3, 0, since)]).outcomes
    assert (outcomes.impact[0], outcomes.avoidable[0]) == (pytest.approx(1), is_avoidable)


def test_a_contact_that_is_certain_is_no_reason_to_drive_on():
    assert class_at_full_speed((1.85 + 0.9, 0, 2.9)) == STOP
    # Within reach already, slowing down brakes as hard as stopping does until the robot is past them.
    assert class_at_full_speed((1.85 + 0.5, 0, 2.9)) == SLOW


@pytest.mark.parametrize(
    ("degrees_seen", "aside", "gap"),
    [(270, 0, 0.68), (70, 0, 0.68), (70, 0.55, 0.96), (270, 0.55, 0.64)],
)
def test_the_examples_leave_someone_who_stands_some_room_and_keep_them_in_view(degrees_seen, aside, gap):
    """0.55 m to the side, they leave a view of 70° at 0.55 ÷ sin 35° = 0.96 m."""

    def decide(view):
        degrees, _ = harms_by_person(view, for_training=True)
        return Choice(shares_of(world)[least_harms(np.take(HARMS, degrees)).argmin(axis=1)])

    world = WorldConfig.model_validate(
        {**ROBOT, "speed": 0.1, "patience": 5, "sensor": {"field_of_view": degrees_seen}}
    ).settings
    outcomes = one_leg([(1.5 + 1j * aside, 0, -5)], decide, world).outcomes
    assert outcomes.given_up[0]
    assert abs(1.5 + 1j * aside - outcomes.metres[0]) == pytest.approx(gap + 0.01, abs=0.02)


@pytest.mark.parametrize(("came", "slowing_is_at_fault"), [(-5, False), (-0.5, True)])
def test_that_someone_who_has_settled_may_set_off_speaks_only_against_full_speed(came, slowing_is_at_fault):
    """They stand beside the path until the robot has set off, and then cross in front of it."""
    times, places = np.array([came, 0.5, 1.8, 100]), 0.7 + 1j * np.array([0.7, 0.7, -0.6, -0.6])
    site, looks = Site(WORLD, Tracks.of(times, np.zeros(4), places), Area(0, 0, 1, 1), np.array([[0, 1]]), [0]), []

    def decide(view):
        looks.append([harms_by_person(view, for_training=one)[0][0] for one in (False, True)])
        return Choice(np.ones(1))

    zero = np.zeros(1, dtype=int)
    drive(site, Legs(zero, zero + 0j, zero + 1 + 0j, zero), decide)
    really, taught = looks[0]
    slowing = PRIMITIVES.index(next(one for one in PRIMITIVES if one[:2] == (SLOW, SLOW)))
    assert really[0] == really[slowing] == taught[0] == AT_FAULT
    assert (taught[slowing] == AT_FAULT) == slowing_is_at_fault


def test_with_someone_coming_up_behind_the_class_stays_go():
    assert set(classes_on_the_way((-2.2, 1, -5))) == {GO}


def test_the_robots_own_observer_gives_the_rows_that_the_study_counted():
    people, seen = [(3 + 3j, -1j, -5), (2 - 0.9j, 0, -5), (6, -1.2, -5)], []

    def decide(view):
        seen.append((view, feature_rows(view.world, view.people, view.arcs, view.velocity_state)))
        return Choice(np.array([[1, 0.4, 0, 1, 1][len(seen) % 5]], dtype=float))

    world = WorldConfig.model_validate({**ROBOT, "look": 0.1}).settings
    one_leg(people, decide, world)
    observer, ahead = FeatureExtractor(world, DetectionTracker(world)), Command(1 + 0j, 0.0)

    def observe(time, position, speed, order):
        places = np.array([place + velocity * time for place, velocity, _ in people])
        robot, found = Poses(np.array([position]), np.ones(1, dtype=complex)), Points(np.zeros(3, dtype=int), places)
        return observer.observe(0.1, robot, complex(speed), found, ahead, complex(order)).observation

    for frame in range(-20, 0):
        observe(frame / 10, 0j, 0, 0)
    for view, rows in seen[:40]:
        observation = observe(
            view.times[0], view.arcs.origins[0], view.velocity_state.speeds[0], view.velocity_state.orders[0, 0]
        )
        assert observation[1:] == pytest.approx(np.column_stack([rows.features, rows.primitives]), abs=1e-4)
    assert sum(len(rows.primitives) for _, rows in seen[:40]) > 200


def test_never_waiting_on_eth_gives_the_published_figures(shared):
    site = Site.of_whole(WORLD, read_clean_tracks(shared / "cases" / "crowd" / "eth.csv"), [0])
    sums = drive(site, site.legs(6000), ungated).block_sums()
    found = [sums.rate(quantity).value for quantity in ("at_fault", "hard", "any_contact")]
    assert found == pytest.approx([0.158, 0.114, 0.253], abs=0.02)


@pytest.mark.parametrize("speed", [0.31, 0.7, 0.8, 1.3])
def test_never_waiting_loses_exactly_no_time(speed):
    world = WorldConfig.model_validate({**ROBOT, "speed": speed}).settings
    tracks = Tracks.of(np.array([0.0, 30.0]), np.zeros(2, dtype=int), np.array([50j, 50j]))
    site = Site(world, tracks, Area(0, 0, 9, 9), np.array([[0.0, 30.0]]), [0])
    assert drive(site, site.legs(50), ungated).block_sums().extra_time.value == 0


@pytest.mark.parametrize(("speed", "share"), [(0.31, 0.3), (1, 0.3), (1.5, 0.2)])
def test_a_fast_robot_slows_down_enough_to_follow_a_slow_walker(speed, share):
    assert WorldConfig.model_validate({**ROBOT, "speed": speed}).settings.slow == share
