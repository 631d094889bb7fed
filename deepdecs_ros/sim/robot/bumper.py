"""The robot's contacts with people and walls, as Box2D finds them. Neither stops it, so a leg always goes on."""

from collections import Counter
from typing import Any

from Box2D import b2ContactListener, b2Distance, b2EdgeShape

from deepdecs_ros.arrays import Array
from deepdecs_ros.sim.robot.chassis import Chassis
from deepdecs_ros.sim.robot.pedestrians import Pedestrian


class Bumper(b2ContactListener):  # type: ignore[misc]
    """All contacts in `space` are the robot's, since kinematic and static bodies do not meet each other."""

    def __init__(self, space: Any, robot: Chassis, walls: Array) -> None:
        """`walls` is (n, 2) end points."""
        super().__init__()
        self._robot = robot
        building = space.CreateStaticBody()
        for start, end in walls.tolist():
            edge = b2EdgeShape(vertices=[(start.real, start.imag), (end.real, end.imag)])
            edge.radius = 0
            building.CreateFixture(shape=edge, isSensor=True)
        #: Whom it touches now, with None for the walls, and by how many pairs of fixtures.
        self.touching: Counter[Pedestrian | None] = Counter()
        #: For each contact that has begun, the speed at which the robot ran into the other. The reader empties it.
        self.impacts: list[float] = []

    def BeginContact(self, contact: Any) -> None:
        person = _person(contact)
        if person not in self.touching:
            self.impacts.append(self._speed_towards(person) if person else abs(self._robot.velocity))
        self.touching[person] += 1

    def EndContact(self, contact: Any) -> None:
        self.touching -= Counter([_person(contact)])

    def _speed_towards(self, person: Pedestrian) -> float:
        """Of the robot's nearest point, along the line to the person's centre. Someone who just entered was not hit."""
        robot, disc = self._robot, {"shapeB": person.body.fixtures[0].shape, "transformB": person.body.transform}
        distances = (
            b2Distance(shapeA=part.shape, transformA=robot.body.transform, useRadii=False, **disc)
            for part in robot.body.fixtures
        )
        nearest = complex(*min(distances, key=lambda found: found.distance).pointA)
        offset = person.position - nearest
        if person.is_new or abs(offset) < 1e-6:
            return 0.0
        velocity = robot.velocity + 1j * robot.turn_rate * (nearest - robot.position)
        return max(0.0, (velocity / offset).real * abs(offset))


def _person(contact: Any) -> Pedestrian | None:
    return contact.fixtureA.body.userData or contact.fixtureB.body.userData  # type: ignore[no-any-return]
