"""Which kind of sensor a world has."""

from deepdecs_ros.robot.sensors.base import SensorModel
from deepdecs_ros.robot.sensors.lidar import LidarSensor
from deepdecs_ros.robot.sensors.sector import SectorSensor
from deepdecs_ros.robot.world import Sensor


def sensor_kind(sensor: Sensor) -> type[SensorModel]:
    return LidarSensor if sensor.scan else SectorSensor
