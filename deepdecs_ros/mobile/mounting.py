"""Noticing a detector whose frame is turned half round.

It mirrors everyone through the robot. So someone who stands seems to move with the robot, at exactly twice its
velocity. A runner may do that by chance, so each person whom the robot has seen through a few metres has one vote.
"""

from collections import Counter, deque
from dataclasses import dataclass

from deepdecs_ros.arrays import Array

#: Metres that the robot comes before someone is judged, and by which they may stray from either story meanwhile.
_JUDGED_AFTER, _TOLERANCE = 2.0, 0.3
_VOTERS, _LEAST_SHARE = 50, 0.15


@dataclass
class _Watched:
    robot: complex  # both as at first sight
    position: complex
    stands: bool = True
    is_mirrored: bool = True
    has_voted: bool = False


class MountingCheck:
    def __init__(self) -> None:
        self._watched: dict[int, _Watched] = {}
        self._votes: deque[str] = deque(maxlen=_VOTERS)
        #: Empty while all is well.
        self.warning = ""

    def add(self, robot: complex, ids: Array, positions: Array) -> None:
        """The people (n,) who are tracked now, in the fixed frame."""
        known, self._watched = self._watched, {}
        for person, position in zip(ids.tolist(), positions.tolist(), strict=True):
            watched = self._watched[person] = known.get(person) or _Watched(robot, position)
            driven, moved = robot - watched.robot, position - watched.position
            watched.stands &= abs(moved) <= _TOLERANCE
            watched.is_mirrored &= abs(moved - 2 * driven) <= _TOLERANCE
            if abs(driven) >= _JUDGED_AFTER and not watched.has_voted:
                watched.has_voted = True
                self._vote("stands" if watched.stands else "mirrored" if watched.is_mirrored else "walks")

    def _vote(self, vote: str) -> None:
        self._votes.append(vote)
        counts = Counter(self._votes)
        is_turned = counts["mirrored"] > max(counts["stands"], _LEAST_SHARE * len(self._votes))
        self.warning = (
            "people who seem to stand move with the robot, at twice its speed: the detector's frame may be turned "
            "by 180°; check its tf or sensor_pose"
            if is_turned
            else ""
        )
