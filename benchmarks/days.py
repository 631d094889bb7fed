"""Several days: whether the intervals cover a new one, and what a month costs."""

import dataclasses
import os
import re
import resource
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.workbench import Figure, Unavailable, command, crowd_case
from deepdecs.mobile.days import Days
from deepdecs_ros.bundle.contents import Prediction
from deepdecs_ros.bundle.format2.drivers import constant_velocity
from deepdecs_ros.bundle.format2.driving import drive
from deepdecs_ros.bundle.format2.run import IdealRun
from deepdecs_ros.mobile.tracks import Tracks, spread
from deepdecs_ros.mobile.watch import DAY_SECONDS, Watch
from deepdecs_ros.mobile.world import Sensor, World
from deepdecs_ros.sim.blocks import split
from deepdecs_ros.sim.rates import BlockSums
from deepdecs_ros.sim.site import Site
from deepdecs_ros.sim.site_verdict import observed_interval

_SITES, _DAYS, _LEGS, _SEED = 100, 5, 5000, 7
_DAY_LENGTH, _SIDE, _STEP = 3600.0, 12.0, 0.5
#: Telling people apart is slow, and has no bearing on the statistics.
_WORLD = World(speed=1, radius=0.3, agent_radius=0.3, leg=4, sensor=Sensor(ids=True))
_QUANTITIES = ("contact", "extra_time")
_MONTH, _MOST_SLOWER, _MOST_MEGABYTES = 30, 3, 2147
_FORUM_PIXEL, _FORUM_RATE, _FORUM_LEGS = 0.0247, 9, 100_000
_FIRST_MORNING = 1_719_820_800  # 1 July 2024, 08:00
_ROBOT = ("--speed", 1, "--radius", 0.3, "--agent-radius", 0.3, "--leg", 4)


def _made_up_days(random: np.random.Generator, count: int) -> list[Tracks]:
    """People cross a hall. Days differ in how many come, and also in what traffic does not tell: pace and parties."""
    usual, variety = random.uniform(3, 10) / 60, random.uniform(0.1, 0.6)
    days = []
    for day in range(count):
        pace, party = 1.2 * random.lognormal(0, 0.15), random.uniform(0, 1)
        parties = random.poisson(usual * random.lognormal(0, variety) * _DAY_LENGTH / (1 + party))
        of_person = np.repeat(np.arange(parties), 1 + random.poisson(party, parties))
        side = 1j ** random.integers(4, size=parties)
        starts, ends = (side * (edge + 1j * random.uniform(-0.5, 0.5, parties)) * _SIDE for edge in (-0.5, 0.5))
        steps = np.ceil(np.abs(ends - starts) / (pace * random.lognormal(0, 0.2, parties)) / _STEP).astype(int)
        people, step = spread(np.zeros(len(of_person), dtype=int), steps[of_person] + 1)
        own, beside = of_person[people], random.normal(0, 0.5, (len(of_person), 2)) @ [1, 1j]
        times = day * DAY_SECONDS + random.uniform(0, _DAY_LENGTH, parties)[own] + step * _STEP
        days.append(Tracks(times, people, starts[own] + (ends - starts)[own] * step / steps[own] + beside[people]))
    return days


def _as_one(days: list[Tracks]) -> Tracks:
    before = np.cumsum([0, *(day.count for day in days)])
    periods = np.array([(day.times.min(), day.times.max()) for day in days])
    return Tracks(
        np.concatenate([day.times for day in days]),
        np.concatenate([day.people + first for day, first in zip(days, before, strict=False)]),
        np.concatenate([day.positions for day in days]),
        Watch(periods, np.arange(len(days)), [str(day) for day in range(len(days))]),
    )


def _driven(site: Site, count: int) -> BlockSums:
    legs = site.legs(count)
    return IdealRun(site, legs, drive(site, legs, constant_velocity(_WORLD, 0.0))).block_sums()


class _Foreseen(NamedTuple):
    """Of one quantity."""

    by_blocks: Prediction
    by_days: Prediction
    seen: float


def _foreseen(
    recorded: list[Tracks], new_day: Tracks, random: np.random.Generator, seed: int, legs: int = _LEGS
) -> dict[str, _Foreseen]:
    """A fixed rule drives, and its rate on the test part stands for the prediction: no network is trained."""
    tracks = _as_one(recorded)
    site = Site.for_fitting(_WORLD, tracks, split(tracks, _WORLD, random)["test"], [seed, 0])
    new_site = dataclasses.replace(Site.of_whole(_WORLD, new_day, [seed, 1]), area=site.area)
    sums, truth = _driven(site, legs), _driven(new_site, legs)
    by_blocks = {
        name: Prediction(
            "", sums.rate(name).value, *observed_interval(name, sums, 0.95), sums.rate(name).standard_error
        )
        for name in _QUANTITIES
    }
    by_days, _ = Days(tracks, site, sums).covering_a_new_day(by_blocks, 0.95)
    return {name: _Foreseen(by_blocks[name], by_days[name], truth.rate(name).value) for name in _QUANTITIES}


def new_day_coverage(folder: Path) -> Iterator[Figure]:
    covered: Counter[tuple[str, str]] = Counter()
    widths: dict[str, list[tuple[float, float]]] = {quantity: [] for quantity in _QUANTITIES}
    for number in range(_SITES):
        random = np.random.default_rng([_SEED, number])
        *recorded, new_day = _made_up_days(random, _DAYS + 1)
        for name, (by_blocks, by_days, seen) in _foreseen(recorded, new_day, random, number).items():
            for unit, one in (("blocks", by_blocks), ("days", by_days)):
                covered[unit, name] += one.low <= seen <= one.high
            widths[name].append(np.array([by_days.low, by_days.high]) / max(by_days.value, 1e-9))
    for name in _QUANTITIES:
        low, high = np.median(widths[name], axis=0)
        measured = (
            f"covered in {covered['days', name]} of {_SITES}, and in {covered['blocks', name]} with the block as the "
            f"unit; median {low:.2f} to {high:.2f} times the prediction"
        )
        yield Figure(f"the sixth day's {name}", measured, "at least 90", covered["days", name] >= 0.9 * _SITES)


def _forum_day(name: str, day: int) -> Tracks:
    """From the forum's own layout, in which each `TRACK` line lists [x y frame] in pixels."""
    path = Path(os.environ.get("FORUM_DAYS", "none"), f"tracks.{name}.txt")
    if not path.is_file():
        raise Unavailable("set FORUM_DAYS to datasets/Edinburgh/annotations of github.com/crowdbotp/OpenTraj")
    lines = [line for line in path.read_text(encoding="utf-8").splitlines() if line.lstrip().startswith("TRACK")]
    samples = {
        (person, int(frame)): complex(int(x), int(y))
        for person, line in enumerate(lines)
        for x, y, frame in re.findall(r"\[(\d+) (\d+) (\d+)\]", line)
    }
    people, frames = np.array(list(samples)).T
    places = _FORUM_PIXEL * np.array(list(samples.values()))
    return Tracks.of(day * DAY_SECONDS + frames / _FORUM_RATE, people, places)


def public_days(folder: Path) -> Iterator[Figure]:
    """Two days leave none over to be the new one, so their joint interval is held against each of them."""
    days = {name: _forum_day(name, day) for day, name in enumerate(("01Jul", "01Aug"))}
    for recorded, new in (("01Jul", "01Aug"), ("01Aug", "01Jul"), *(("01Jul 01Aug", one) for one in days)):
        known, random = [days[name] for name in recorded.split()], np.random.default_rng(_SEED)
        for name, (_, one, seen) in _foreseen(known, days[new], random, 0, _FORUM_LEGS).items():
            where = "inside" if one.low <= seen <= one.high else "outside"
            measured = f"{seen:.3%}, {where} {one.low:.3%} to {one.high:.3%}"
            yield Figure(f"the forum's {name} on {new}, foreseen from {recorded}", measured)


def _write_month(folder: Path, days: int) -> Path:
    """The forum again and again, with real timestamps, and with a few people left out at random each day."""
    rows = np.loadtxt(crowd_case("forum.csv"), delimiter=",", skiprows=1)
    folder.mkdir()
    for day in range(days):
        stays = np.random.default_rng([_SEED, day]).random(int(rows[:, 1].max()) + 1) < 0.97
        own = rows[stays[rows[:, 1].astype(int)]] + [_FIRST_MORNING + day * DAY_SECONDS, 0, 0, 0]
        np.savetxt(folder / f"day_{day + 1}.csv", own, "%.3f,%d,%.3f,%.3f", header="time,id,x,y", comments="")
    return folder


def _cpu_and_memory(*arguments: object) -> tuple[float, float]:
    """CPU seconds, unlike the clock's, do not depend on what else the machine does."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    megabytes = command(*arguments).megabytes
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, megabytes


def a_month(folder: Path) -> Iterator[Figure]:
    costs = []
    for days in (1, _MONTH):
        tracks, site = _write_month(folder / f"days{days}", days), folder / f"site{days}"
        command("init", site, "--tracks", tracks, *_ROBOT)
        inspecting = _cpu_and_memory("inspect", tracks)
        running = _cpu_and_memory("run", site / "study.yaml", "--out", site / "out", "--workers", 1)
        costs.append((inspecting, running, (inspecting[0] + running[0], max(inspecting[1], running[1]))))
    for work, day, month in zip(("`inspect`", "`run`", "both"), *costs, strict=True):
        sizes = " to ".join(f"{seconds:.1f} s, {megabytes:.0f} MB" for seconds, megabytes in (day, month))
        figure = Figure(f"{work}, on one day and on {_MONTH}", f"{sizes}: {month[0] / day[0]:.1f} ×")
        met = month[0] <= _MOST_SLOWER * day[0] and month[1] <= _MOST_MEGABYTES
        yield figure._replace(target=f"{_MOST_SLOWER} ×, 2 GiB", met=met) if work == "both" else figure


BENCHMARKS = (new_day_coverage, public_days, a_month)
