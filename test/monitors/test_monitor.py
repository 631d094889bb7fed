import dataclasses
import json
import re

import numpy as np
import pytest
from scipy.optimize import linprog

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.control.records import Decision
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.labels import Label, Stretch
from deepdecs_ros.monitors import draws, guarantee
from deepdecs_ros.monitors.guarantee import Reading
from deepdecs_ros.monitors.legs import Block, Blocks
from deepdecs_ros.monitors.runner import load_tally, monitor_of, save_tally, why_unmonitored
from support import ROBOT_BUNDLE
from support.braking_bundle import braking_bundle
from support.promises import TENTH, draw, missing_bundle, site_bundle

BUNDLE, SITE = missing_bundle(), site_bundle()
DRIVING, WAITING, IDLE = Stretch(0.5, 0.5, 0.0, False), Stretch(0.0, 0.0, 0.5, False), Stretch(0.0, 0.0, 0.0, False)
TOUCHING = DRIVING._replace(contact=True)


def label_draws(monitor, classes, first=1):
    for number, true_class in enumerate(classes, first):
        monitor.on_decision(draw(monitor.bundle, number))
        monitor.on_label(Label(number * TENTH, true_class))


def drive(monitor, stretches, first=1, fault="", told_to_wait=True):
    for look, stretch in enumerate(stretches, first):
        predicted = "collision" if stretch.waited and told_to_wait else "clear"
        monitor.on_decision(draw(SITE, 5 * look, predicted, fault))
        monitor.on_label(Label(5 * look * TENTH, 0, stretch))


def test_labels_may_be_few_early_late_repeated_and_out_of_order():
    monitor = monitor_of(BUNDLE)
    monitor.on_label(Label(7 * TENTH, "collision"))
    for number in range(1, 101):
        for _ in range(3):  # held, and so repeated
            monitor.on_decision(draw(BUNDLE, number, "collision" if number == 50 else "clear"))
    for number, true_class in ((90, 0), (50, 1), (3, "clear"), (50, 1), (7, 1), (555, 1)):
        monitor.on_label(Label(number * TENTH, true_class))
    assert monitor.draws == 100 and monitor.counts[3].tolist() == [[2, 0], [1, 1]] and monitor.size == 4
    assert monitor.readings()["misses"].seen == 0.25


def test_after_time_jumps_back_an_old_label_does_not_meet_a_new_draw():
    monitor = monitor_of(BUNDLE)
    monitor.on_decision(draw(BUNDLE, 10))
    monitor.on_label(Label(5 * TENTH, 1))
    monitor.on_decision(draw(BUNDLE, 5))
    assert monitor.size == 0


def test_what_is_not_of_this_bundle_is_refused():
    monitor = monitor_of(BUNDLE)
    for bad, words in (("colision", "did you mean 'collision'"), (2, "no class"), (-1, "no class")):
        with pytest.raises(InputError, match=words):
            monitor.on_label(Label(0, bad))
    with pytest.raises(InputError, match="different bundles"):
        monitor.on_decision(draw(SITE, 1))
    with pytest.raises(InputError, match="does not have"):
        monitor.on_decision(draw(BUNDLE, 1, "dog"))


def test_dependent_draws_are_spaced_out_in_whatever_order_their_labels_come():
    grouped = missing_bundle(groups=int(BUNDLE.counts.sum()) // 10)
    for order, counted in ((range(1, 101), 10), (range(100, 0, -1), 10), ([10, 11, 1, 19, 20], 2)):
        monitor = monitor_of(grouped)
        for number in range(1, 101):
            monitor.on_decision(draw(grouped, number))
        for number in order:
            monitor.on_label(Label(number * TENTH, 0))
        assert monitor.size == counted


def test_only_the_promises_that_are_broken_are_named():
    monitor = monitor_of(BUNDLE)
    label_draws(monitor, [0] * 300)  # better than promised
    assert monitor.alarm == ""
    label_draws(monitor, ([0] * 6 + [1]) * 40, first=301)
    assert monitor.alarm == "broken promise: misses has lately been above 3 % (its predicted interval)"
    label_draws(monitor, [1] * 30, first=601)
    assert "above 20 % (the constraint P<=0.2) and above 3 %" in monitor.alarm
    assert re.fullmatch(
        r"misses: predicted 2.0 %, seen 11.5 % \[\d\.\d, 1\d\.\d\] over 610 labelled decisions", monitor.describe()[-1]
    )


def test_among_people_legs_go_by_distance_and_count_one_contact_each():
    monitor = monitor_of(SITE)
    leg_with_contact = [DRIVING, TOUCHING, TOUCHING, WAITING, TOUCHING, *[DRIVING] * 4]
    drive(monitor, (leg_with_contact + [WAITING] * 3 + [IDLE] * 20 + [DRIVING] * 48) * 12)
    readings = monitor.readings()
    assert monitor.size == 84 and monitor.describe()[0].endswith("over 84 legs")
    assert (readings["bumps"].seen, readings["delay"].seen) == pytest.approx((1 / 7, 4 / 56))


def test_only_the_waits_of_the_table_count_and_another_driver_is_not_judged():
    monitor = monitor_of(SITE)
    drive(monitor, [DRIVING, WAITING] * 320, fault="stale data")
    drive(monitor, [DRIVING, WAITING] * 320, first=641, told_to_wait=False)  # such as an emergency stop
    for look in range(2100, 3000):
        monitor.on_label(Label(5 * look * TENTH, 0, TOUCHING))
    assert monitor.size == 80 and monitor.readings()["delay"].seen == 0 and not monitor.alarm


def test_one_bad_moment_is_no_broken_promise_and_a_bad_site_is():
    monitor = monitor_of(SITE)
    drive(monitor, [DRIVING] * 600 + [TOUCHING] * 48 + [DRIVING] * 632)  # 6 legs in a row, where 2 % were promised
    assert not monitor.ever_alarmed
    drive(monitor, [DRIVING, WAITING] * 900, first=1400)
    assert monitor.alarm == "broken promise: delay has lately been above 15 % (its predicted interval)"
    drive(monitor, [DRIVING] * 2000, first=3200)
    assert not monitor.alarm and monitor.describe()[-1] == "an earlier warning has ended"


def test_a_robot_that_is_stuck_gives_up_a_leg_at_a_time_and_breaks_its_promise_in_the_end():
    monitor = monitor_of(SITE)
    drive(monitor, [DRIVING] * 4 + [WAITING] * 250 + [DRIVING] * 96 * 8)
    assert monitor.readings()["delay"].seen == pytest.approx(125 / (98 * 4)) and not monitor.ever_alarmed
    assert monitor.describe()[-1] == "legs given up: 2"
    drive(monitor, [WAITING] * 2400, first=1100)
    assert "delay has lately been above 15 %" in monitor.alarm


def with_traffic(monitor, traffic, rate, blocks, seed=0):
    """`SITE` promises a contact on at most 2 % of legs, among two people on average."""
    random = np.random.default_rng(seed)
    people = random.gamma(4, traffic / 2, blocks)
    contacts = random.binomial(4, np.minimum(rate * people / 2, 1))
    monitor.add_blocks([Block(int(hit), 0.0, 4, 0, people=mean) for hit, mean in zip(contacts, people, strict=True)])
    return "; ".join(monitor.describe())


@pytest.mark.parametrize(
    ("traffic", "rate", "is_broken", "words"),
    [
        (1, 0.015, False, "traffic in all: 1 times the study's"),
        (3, 0.015, True, "accounts for it: scaled to that, the prediction holds"),
        (1, 0.06, True, "does not account for it: the model has failed"),
        (2, 0.1, True, "does not account for it: the model has failed"),
        (0.1, 0.015, False, "traffic in all: 0.1 times"),
        (0.1, 0.15, False, "the model has failed: bumps has lately been above the prediction as scaled"),
    ],
)
def test_a_busier_or_quieter_day_is_told_from_a_broken_model(traffic, rate, is_broken, words):
    monitor = monitor_of(SITE)
    said = with_traffic(monitor, traffic, rate, 3000)
    assert bool(monitor.alarm) == is_broken and words in said
    assert ("has failed" in said) == (rate > 0.02)


def test_a_robot_that_brakes_is_judged_by_fault_by_force_and_by_the_time_that_slowing_costs():
    bundle = braking_bundle()
    monitor, slowed = monitor_of(bundle), Stretch(0.25, 0.5, 0.25, False)
    legs = [[DRIVING] * 7 + [TOUCHING._replace(impact=impact)] for impact in (0.0, 0.3, 0.7)] + [[slowed] * 16]
    for look, stretch in enumerate([stretch for leg in legs * 10 for stretch in leg]):
        monitor.on_decision(Decision(bundle.id, look * 5 * TENTH, "slow" if stretch.waited else "go", False))
        monitor.on_label(Label(look * 5 * TENTH, None, stretch))
    seen = {name: reading.seen for name, reading in monitor.readings().items()}
    # From rest a leg takes 0.2 s of latency, 2 s for the first metre and 3 s for the rest.
    assert seen == pytest.approx({"any_contact": 0.75, "at_fault": 0.5, "hard": 0.25, "extra_time": 1 / 5.2}, rel=0.01)
    assert all(name in monitor.alarm for name in ("any_contact", "at_fault", "hard"))


def test_the_tally_of_a_release_that_knew_no_traffic_goes_on():
    before, after = monitor_of(SITE), monitor_of(SITE)
    drive(before, [DRIVING, TOUCHING] * 50)
    stored = {key: value for key, value in before.pack().items() if key not in ("traffic", "scaled")}
    for key in ("leg_impact", "at_fault", "hard", "looks", "people"):
        del stored["blocks"][key]
    after.restore(stored)
    assert after.size == 12 and after.describe() == before.describe()


def test_among_people_the_misses_are_counted():
    monitor = monitor_of(SITE)
    for number, (predicted, true_class) in enumerate([("clear", 1), ("collision", 1), ("collision", 1), ("clear", 0)]):
        monitor.on_decision(draw(SITE, number + 1, predicted))
        monitor.on_label(Label((number + 1) * TENTH, true_class))
    assert monitor.describe()[-1] == "the network missed 1 of 3 collision courses"


@pytest.mark.parametrize("seed", range(5))
def test_no_block_lies_beyond_the_extremes_that_the_bets_allow_for(seed):
    random = np.random.default_rng(seed)
    blocks = Blocks(dataclasses.replace(SITE.world, patience=float(random.uniform(1, 20))), random.uniform(1, 30))
    sizes = random.exponential([2, 1, 3], (3000, 3))
    ended = [blocks.add(Stretch(*row, bool(random.random() < 0.5))) for row in sizes.tolist()]
    for quantity in ("contact", "extra_time"):
        units = {(getattr(block, quantity), block.legs) for block in ended if block}
        extremes = blocks.extremes(quantity).T
        mixtures = [linprog(np.ones(extremes.shape[1]), A_eq=extremes, b_eq=unit) for unit in sorted(units)[-10:]]
        assert all(mixture.success and mixture.fun <= 1 + 1e-9 for mixture in mixtures)


@pytest.mark.parametrize("bundle", [BUNDLE, SITE])
def test_a_restart_changes_nothing(bundle, tmp_path):
    random = np.random.default_rng(0)
    stretches = [(DRIVING, WAITING, TOUCHING)[kind] for kind in random.choice(3, 1500, p=[0.6, 0.37, 0.03])]
    labels = [
        Label(5 * n * TENTH, int(random.random() < 0.1), one._replace(people=n % 5)) for n, one in enumerate(stretches)
    ]
    steady, restarted = monitor_of(bundle), monitor_of(bundle)
    for look, label in enumerate(labels):
        for monitor in (steady, restarted):
            monitor.on_decision(draw(bundle, 5 * look, "collision" if label.stretch.waited else "clear"))
            monitor.on_label(label if bundle.world else labels[max(look - 20, 0)])
        if look % 401 == 400:
            save_tally(restarted, tmp_path / "tally")
            restarted = monitor_of(bundle)
            load_tally(restarted, tmp_path / "tally")
    assert steady.alarm and (restarted.alarm, restarted.describe()) == (steady.alarm, steady.describe())
    assert json.dumps(restarted.pack()) == json.dumps(steady.pack())


def test_a_tally_that_cannot_be_continued_is_refused_and_kept(tmp_path):
    path = tmp_path / "tally"
    save_tally(monitor_of(SITE), path)
    whole = path.read_bytes()
    cases = [
        (whole, monitor_of(BUNDLE), f"is of bundle {SITE.id}"),
        (whole, monitor_of(SITE, block_seconds=60), "block_seconds 15, not 60"),
        *((bad, monitor_of(SITE), "damaged") for bad in (b"", whole[:-20], whole.replace(b":0", b":1"))),
    ]
    for content, monitor, words in cases:
        path.write_bytes(content)
        with pytest.raises(InputError, match=words):
            load_tally(monitor, path)
        assert path.read_bytes() == content


def test_memory_stays_flat(monkeypatch):
    monkeypatch.setattr(guarantee, "MAX_WAITING_DRAWS", 100)
    monkeypatch.setattr(draws, "_WINDOWS", np.array([100, 200]))
    monitor, sizes = monitor_of(BUNDLE), []
    for number in range(1000, 5000):
        monitor.on_decision(draw(BUNDLE, number))
        monitor.on_label(Label(number * TENTH + (number % 4 > 0), 0))  # most match no draw
        if number % 2000 == 999:
            sizes.append(len(json.dumps(monitor.pack())) + len(monitor._join._early))
    assert sizes[1] == pytest.approx(sizes[0], rel=0.02)


def test_a_bundle_of_format_1_says_why_it_is_not_monitored():
    old = Bundle.load(ROBOT_BUNDLE)
    monitor = monitor_of(old)
    label_draws(monitor, [1] * 50)
    assert not monitor.alarm and monitor.describe()[0].startswith("no_collision, time: not monitored, because")
    assert "deepdecs select" in why_unmonitored(old) and why_unmonitored(BUNDLE) == why_unmonitored(SITE) == ""
    assert "only contacts and extra time" in why_unmonitored(dataclasses.replace(SITE, simulated={}))


def test_promises_travel_in_the_bundle(tmp_path):
    BUNDLE.save(tmp_path / "bundle")
    loaded = Bundle.load(tmp_path / "bundle")
    assert loaded.id == BUNDLE.id and loaded.promises["misses"].limits == BUNDLE.promises["misses"].limits


@pytest.mark.parametrize(
    ("numbers", "words"),
    [
        ((0.002, 0.003, 0.00119, 0.00601, True), "predicted 0.20 %, seen 0.30 % [0.11, 0.61]"),
        ((0.99995, 1.0, 0.9, 1.0, True), "predicted 99.9950 %, seen 100.0000 % [90.0000, 100.0000]"),
        ((10.74, 12.0, 9.95, np.inf, False), "predicted 11, seen 12 [9, inf]"),
    ],
)
def test_rounding_never_narrows_an_interval(numbers, words):
    assert Reading(*numbers).describe("").strip() == words
