"""People who give way to the robot, by ORCA (van den Berg, Guy, Lin and Manocha, 2011) as RVO2 implements it.

Each still wants to be where the recording has them, and so keeps their goals and times. They avoid only the robot:
how they avoid each other is in the recording already.
"""

from pyrvo import RVOSimulator

from deepdecs_ros.mobile.world import World
from deepdecs_ros.sim.robot.chassis import Chassis
from deepdecs_ros.sim.robot.pedestrians import Pedestrian

_FORESIGHT_SECONDS = 2.0
_BERTH = 0.1  # metres that they try to leave
_CATCH_UP_SECONDS = 1.0
_HASTE = 0.5  # m/s above the recorded speed, at most
_PERSON, _ROBOT = 0, 1


class GivingWay:
    notice = 5.0

    def __init__(self, world: World) -> None:
        self._pair = RVOSimulator()
        for radius in (world.agent_radius + _BERTH, world.radius):
            self._pair.add_agent((0.0, 0.0), self.notice, 1, _FORESIGHT_SECONDS, _FORESIGHT_SECONDS, radius, 1.0)

    def velocity(self, person: Pedestrian, recorded: complex, robot: Chassis, seconds: float) -> complex:
        back_on_record = (person.on_record - person.position) / _CATCH_UP_SECONDS
        wanted = recorded + back_on_record / max(1.0, abs(back_on_record) / _HASTE)
        if abs(person.position - robot.position) > self.notice:
            return wanted
        pair = self._pair
        pair.set_time_step(seconds)
        for agent, body in ((_PERSON, person), (_ROBOT, robot)):
            pair.set_agent_position(agent, (body.position.real, body.position.imag))
            pair.set_agent_velocity(agent, (body.velocity.real, body.velocity.imag))
        pair.set_agent_pref_velocity(_PERSON, (wanted.real, wanted.imag))
        pair.set_agent_max_speed(_PERSON, abs(recorded) + _HASTE)
        pair.do_step()
        return complex(*pair.get_agent_velocity(_PERSON).to_tuple())
