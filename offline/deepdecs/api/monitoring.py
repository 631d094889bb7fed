"""Running the guarantee monitor over a bag."""

from collections import Counter
from pathlib import Path
from typing import NamedTuple

from deepdecs.feedback import log
from deepdecs.io.bags import Bag, open_bag
from deepdecs_ros.errors import InputError
from deepdecs_ros.monitors.guarantee import GuaranteeMonitor
from deepdecs_ros.monitors.messages import read_decision, read_label

_MESSAGE_TYPE = "diagnostic_msgs/msg/DiagnosticArray"
_MAX_CAUSES = 5


class AlarmChange(NamedTuple):
    """The monitor's alarm, or "", from this moment of the bag on."""

    seconds: float  # since the first message that was read
    draws: int
    alarm: str


def monitor_bag(monitor: GuaranteeMonitor, path: Path, *, decision: str, truth: str) -> list[AlarmChange]:
    """Feed it the two topics as they were recorded. Raises InputError if they hold no evidence for its bundle."""
    changes: list[AlarmChange] = []
    ignored: Counter[str] = Counter()  # by cause
    began, alarm = None, ""
    with open_bag(path) as bag:
        decision, truth = _topic(bag, decision), _topic(bag, truth)
        for topic, time, message in bag.messages([decision, truth]):
            began = time if began is None else began
            try:
                if topic == decision:
                    monitor.on_decision(read_decision(message))
                else:
                    monitor.on_label(read_label(message))
            except InputError as error:
                cause = f"on {topic}: {error}"
                ignored[cause if cause in ignored or len(ignored) < _MAX_CAUSES else "for other causes"] += 1
            if monitor.alarm != alarm:
                alarm = monitor.alarm
                changes.append(AlarmChange(time - began, monitor.draws, alarm))

    notes = [f"ignored {count:,} message(s) {cause}" for cause, count in ignored.items()]
    if not monitor.size:
        lack = (
            f"the labels on {truth} show too little driving under this bundle's controller: not one block of legs"
            if monitor.counts.any()
            else f"no label on {truth} has the stamp of any of this bundle's {monitor.draws:,} draws"
        )
        raise InputError("\n  ".join([f"{path}: {lack}", *notes]))
    for note in notes:
        log.warning(f"{path}: {note}")
    return changes


def _topic(bag: Bag, name: str) -> str:
    topic = bag.find(name)
    if bag.topics[topic] != _MESSAGE_TYPE:
        raise InputError(f"{bag.path}: {topic} is a {bag.topics[topic]}, not a {_MESSAGE_TYPE}")
    return topic
