"""Which kind of sensor a world has."""

from deepdecs_ros.mobile.sensors.base import SensorModel
from deepdecs_ros.mobile.sensors.lidar import LidarSensor
from deepdecs_ros.mobile.sensors.sector import SectorSensor
from deepdecs_ros.mobile.world import Sensor


def sensor_kind(sensor: Sensor) -> type[SensorModel]:
    return LidarSensor if sensor.scan else SectorSensor
