"""When a topic's messages were measured, although some stamps are zero.

A zero is the true time at the very start of a simulation. Otherwise it says that the sender had no time to give:
it had not yet heard /clock, or it never fills in its stamps.
"""

from array import array

import numpy as np

from deepdecs.feedback import log
from deepdecs.io.bags import Bag, stamp_seconds
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError

_STEP_BACK_SECONDS = 5.0
#: A topic is silent after this long, and this many of its usual periods.
_SILENT_SECONDS, _SILENT_PERIODS = 10.0, 20


class Stamps:
    """One for each message of a topic, in the order of the bag. `where` begins its messages."""

    def __init__(self, where: str) -> None:
        self._where = where
        self._received, self._stamps = array("d"), array("d")

    def add(self, received: float, stamp: float) -> None:
        self._received.append(received)
        self._stamps.append(stamp)

    def times(self, bag: Bag, *, matter: Array | bool = True) -> Array:
        """(messages,) seconds, NaN where there is no telling. Warns of those that `matter` (messages,)."""
        received, stamps = np.array(self._received), np.array(self._stamps)
        stamped, matter = stamps != 0, np.broadcast_to(matter, stamps.shape)
        if stamped.any():
            times = np.where(stamped, stamps, _on_clock(received, received[stamped], stamps[stamped]))
            first = int(stamped.argmax())
            times[:first] = np.nan
            usual_period = np.median(np.diff(stamps[stamped])) if stamped.sum() > 1 else 0
            if first and stamps[first] <= 2 * usual_period:
                times[first - 1], stamped[first - 1] = 0, True
        else:
            times = _on_simulated_clock(bag, received)
        if lost := np.count_nonzero(np.isnan(times) & matter):
            log.warning(f"{self._where}: left out {lost:,} message(s) stamped 0, from before the sender had a clock")
        if guessed := np.count_nonzero(~np.isnan(times) & ~stamped & matter):
            log.warning(f"{self._where}: {guessed:,} message(s) are stamped 0, and count from when they were received")
        self._check_order(times[~np.isnan(times) & matter])
        return times

    def _check_order(self, times: Array) -> None:
        for at in np.flatnonzero(np.diff(times) < -_STEP_BACK_SECONDS)[:1]:
            raise InputError(
                f"{self._where}: the stamps go back from {times[at]:.3f} to {times[at + 1]:.3f}, as when a simulation "
                "restarts; cut the bag there with `ros2 bag convert`, and give both parts"
            )


def silences(times: Array) -> list[tuple[float, float]]:
    """From and to when a topic that sends all the time sent nothing."""
    times = np.unique(times[~np.isnan(times)])
    gaps = np.diff(times)
    longest = max(_SILENT_SECONDS, _SILENT_PERIODS * float(np.median(gaps))) if len(gaps) else 0
    return [(float(times[at]), float(times[at + 1])) for at in np.flatnonzero(gaps > longest)]


def _on_clock(received: Array, known_received: Array, known_times: Array) -> Array:
    """Times of receipt, carried over to a clock whose reading is known at some of them."""
    return np.asarray(received + np.interp(received, known_received, known_times - known_received))


def _on_simulated_clock(bag: Bag, received: Array) -> Array:
    """A simulation may run faster or slower than the recorder's clock. A receipt at 0 came before any clock."""
    topics = [topic for topic in bag.named("clock") if bag.topics[topic] == "rosgraph_msgs/msg/Clock"]
    ticks = np.array([(tick.time, stamp_seconds(tick.message.clock)) for tick in bag.messages(topics[:1])])
    times = _on_clock(received, *ticks.T) if len(ticks) else received
    return np.where(received > 0, times, np.nan)
