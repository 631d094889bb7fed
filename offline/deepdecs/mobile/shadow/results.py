"""Replaying bags through a bundle, and the figures of it."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from deepdecs.feedback import log
from deepdecs.io.bags import is_bag, open_bag
from deepdecs.mobile.recordings.finding import Given, as_paths, find_recordings
from deepdecs.mobile.recordings.options import TrackOptions
from deepdecs.mobile.shadow.recording import RecordedDrive, Topics
from deepdecs.mobile.shadow.replay import Replay
from deepdecs.mobile.shadow.tally import Holds, Tally
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.control.gate import Limits
from deepdecs_ros.errors import InputError

OPEN_LOOP = (
    "A replay is open loop: the robot drove on as recorded, whatever the gate sent. So a wait can be longer or shorter "
    "on the robot, and a replay shows nothing about contacts."
)
#: Driving with no command for less than this share of the time is the robot coming to rest.
_UNCOMMANDED_SHARE = 0.1
#: A breach that is seen for fewer seconds is a passing one.
_LASTING = 3


class Drive(NamedTuple):
    bag: Path
    topics: Topics
    tally: Tally


@dataclass(frozen=True)
class ShadowResults:
    """What the gate would have done. Shares are of the time in which the robot was asked to drive."""

    bundle: Bundle
    drives: list[Drive]

    @property
    def asked_seconds(self) -> float:
        return self._total("asked_seconds")

    @property
    def slowed(self) -> float:
        return self._share(self._holds("gate").slowed)

    @property
    def stopped(self) -> float:
        return self._share(self._holds("gate").stopped)

    @property
    def stops(self) -> int:
        return self._holds("gate").stops

    def figures(self) -> dict[str, Any]:
        """As `--json` prints them."""
        predicted = self.bundle.simulated_predictions.get("extra_time")
        causes = longest_first(*(drive.tally.causes for drive in self.drives))
        return {
            **self._figures_of("gate"),
            "seconds": self._total("seconds"),
            "asked_seconds": self.asked_seconds,
            "asked_metres": self._total("asked_metres"),
            "causes": {cause: self._share(seconds) for cause, seconds in causes},
            "nav2_approach": self._figures_of("nav2"),
            "beyond_nav2": self._share(sum(sum(drive.tally.beyond_nav2.values()) for drive in self.drives)),
            "extra_time": self._share(self._total("lost_seconds")),
            "predicted_extra_time": predicted and {key: getattr(predicted, key) for key in ("value", "low", "high")},
            "faults": self.faults(),
            "outside_the_study": self.breaches(),
            "notes": self.notes(),
            "bundle": self.bundle.id,
            "interventions": [
                {"bag": str(bag), "start": one.start, "end": one.end, "cause": one.cause, "share": one.share}
                for bag, _, tally in self.drives
                for one in tally.interventions
            ],
        }

    def headline(self) -> str:
        if not self.asked_seconds:
            return f"The robot was never asked to drive in {self._total('seconds'):,.0f} s."
        return (
            f"Of {self.asked_seconds:,.0f} s in which the robot was asked to drive, the gate would have slowed it for "
            f"{_percent(self.slowed)} and stopped it for {_percent(self.stopped)}, in {self.stops:,} stop(s)."
        )

    def cost(self) -> str:
        figures = self.figures()
        text = f"Apart from the speed and acceleration limits, that costs {_percent(figures['extra_time'])} more time"
        if not (predicted := figures["predicted_extra_time"]):
            return text + "."
        value, low, high = map(_percent, predicted.values())
        return f"{text}; the bundle predicts {value} ({low} to {high}) as a long-run mean for the site of its study."

    def faults(self) -> list[str]:
        return [
            f"{self._where(drive)}{_with_flag(fault)} ({seconds:,.1f} s)"
            for drive in self.drives
            for fault, seconds in longest_first(drive.tally.faults)
        ]

    def breaches(self) -> list[str]:
        return [
            f"{self._where(drive)}{one.example}, for {one.seconds:,} s, first at {one.first:,.0f} s"
            for drive in self.drives
            for one in drive.tally.breaches.values()
            if one.seconds >= _LASTING
        ]

    def notes(self) -> list[str]:
        notes = []
        for drive in self.drives:
            topics, tally = drive.topics, drive.tally
            if topics.commands == topics.odometry:
                notes.append(f"{self._where(drive)}The velocity on {topics.odometry} stands in for the commands.")
            if tally.uncommanded_seconds > max(_UNCOMMANDED_SHARE * tally.asked_seconds, _LASTING):
                notes.append(
                    f"{self._where(drive)}The robot drove for {tally.uncommanded_seconds:,.0f} s more with no recent "
                    f"command on {topics.commands}, where the gate sends zero. That time is not counted: give "
                    f"--commands {topics.odometry}, and on the robot repeat the commands or raise command_timeout."
                )
        return [*notes, OPEN_LOOP]

    def describe(self) -> str:
        figures, lines = self.figures(), [self.headline()]
        if self.asked_seconds:
            nav2 = figures["nav2_approach"]
            lines += [f"  {_percent(share):>7}  {cause}" for cause, share in figures["causes"].items()]
            lines += [
                f"It passes {_percent(figures['passed'])} of the {figures['asked_metres']:,.1f} m that were asked for.",
                f"Nav2's approach behaviour: slowed {_percent(nav2['slowed'])}, stopped {_percent(nav2['stopped'])}, "
                f"{nav2['stops']:,} stop(s), passes {_percent(nav2['passed'])}.",
                self.cost(),
            ]
        lines += [f"Fault: {fault}" for fault in self.faults()]
        lines += [f"Outside the study: {breach}" for breach in self.breaches()]
        return "\n".join([*lines, *self.notes()])

    def _figures_of(self, name: str) -> dict[str, Any]:
        holds, asked = self._holds(name), self._total("asked_metres")
        passed = holds.metres / asked if asked else 1.0
        shares = {"slowed": self._share(holds.slowed), "stopped": self._share(holds.stopped)}
        return {**shares, "stops": holds.stops, "passed": passed}

    def _holds(self, name: str) -> Holds:
        return sum((getattr(drive.tally, name) for drive in self.drives), Holds())

    def _total(self, name: str) -> float:
        return float(sum(getattr(drive.tally, name) for drive in self.drives))

    def _share(self, seconds: float) -> float:
        return seconds / self.asked_seconds if seconds else 0.0

    def _where(self, drive: Drive) -> str:
        return f"{drive.bag.name}: " if len(self.drives) > 1 else ""


def _percent(share: float) -> str:
    return f"{100 * share:.1f} %"


def _with_flag(fault: str) -> str:
    return re.sub(r"set no_return:=(\w+)", r"give --no-return \1, and \g<0> on the robot", fault)


def find_bags(given: Given) -> list[Path]:
    """Tables in a folder of bags are passed over."""
    bags = [path for path in find_recordings(given) if is_bag(path)]
    for path in as_paths(given):
        if path.suffix and not is_bag(path) and not set("*?[") & set(str(path)):
            raise InputError(f"{path}: not a bag, which is an .mcap, .db3 or .bag file or a folder of them")
    if not bags:
        raise InputError(f"{', '.join(map(str, as_paths(given))) or 'shadow'}: there is no bag to replay")
    return bags


def replay(
    bundle: Bundle, path: Path, reading: TrackOptions, commands: str | None, no_return: str, limits: Limits, seed: int
) -> Drive:
    assert bundle.world, "only a mobile robot's bundle is replayed"
    with open_bag(path) as bag:
        try:
            recorded = RecordedDrive(bag, bundle.world, reading, commands, no_return)
            log.info(f"{path}: {', '.join(recorded.topics.sensors)}, with commands from {recorded.topics.commands}")
            tally = Replay(bundle, recorded, limits, seed).run()
        except AttributeError as error:
            if not hasattr(error.obj, "__msgtype__"):
                raise
            raise InputError(f"{path}: a message lacks a field of its type: {error.name}") from None
    if not tally.path:
        cause = max(tally.faults, key=tally.faults.__getitem__)
        raise InputError(f"{path}: no message on {', '.join(recorded.topics.sensors)} can be used: {_with_flag(cause)}")
    return Drive(path, recorded.topics, tally)


def longest_first(*tallies: dict[str, float]) -> list[tuple[str, float]]:
    """The seconds of each cause, summed over the tallies."""
    sums = {cause: sum(one.get(cause, 0.0) for one in tallies) for tally in tallies for cause in tally}
    return sorted(sums.items(), key=lambda pair: -pair[1])
