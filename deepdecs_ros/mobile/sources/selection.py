"""Which detections are people, by their class and score."""

import re
from collections.abc import Iterable

from deepdecs_ros.errors import InputError

#: What common detectors tell apart from people. Bicycles are not here, since many detectors count the rider in.
_THINGS = """
    aeroplane airplane boat bus car train trailer truck van tram vehicle construction_vehicle forklift robot agv
    animal bear bird cat cow dog elephant giraffe horse sheep zebra
    barrier bench fire_hydrant parking_meter stop_sign traffic_cone traffic_light cone pole pillar wall door
    bed bin bookshelf box cabinet cart chair couch desk dining_table pallet plant potted_plant shelf sofa table trolley
    backpack bag handbag suitcase tie umbrella book clock scissors teddy_bear toothbrush hair_drier vase
    baseball_bat baseball_glove frisbee kite skateboard skis snowboard sport sports_ball surfboard tennis_racket
    bottle bowl cup fork knife spoon wine_glass apple banana broccoli cake carrot donut fruit_vegetable hot_dog orange
    pizza sandwich cell_phone electronics keyboard laptop microwave mouse oven refrigerator remote sink toaster toilet
    tv tv_monitor
"""
_MAX_REMEMBERED = 32


def _plain(name: str) -> str:
    """`Dining Table`, `dining_table` and `diningtable` are one class."""
    return re.sub(r"[\s_-]", "", name).casefold()


_PLAIN_THINGS = frozenset(map(_plain, _THINGS.split()))


class Selection:
    """With no `classes`, all counts that is not known to be a thing: an unknown word or a number may mean a person."""

    def __init__(self, classes: Iterable[str] = (), min_score: float = 0.0) -> None:
        if not 0 <= min_score <= 1:
            raise InputError(f"the least score is {min_score:g}; it must be from 0 to 1")
        self._classes, self._min_score = frozenset(filter(None, map(_plain, classes))), min_score
        #: The first few classes that were left out, to tell the user.
        self.left_out: set[str] = set()

    def takes(self, name: str, score: float) -> bool:
        """An empty name, or a score of 0 or NaN, is one that the detector does not give, and rules nobody out."""
        plain = _plain(name)
        is_person = not plain or (plain in self._classes if self._classes else plain not in _PLAIN_THINGS)
        if not is_person and len(self.left_out) < _MAX_REMEMBERED:
            self.left_out.add(name)
        return is_person and not 0 < score < self._min_score
