"""Leave to pass commands without looking, for docking and manual recovery. It always runs out."""

from deepdecs_ros.control.supervisor import Now


class StandDown:
    """It ends by whichever clock gets there first, since ROS time may stand still or go back."""

    def __init__(self) -> None:
        self._until: Now | None = None

    def begin(self, seconds: float, now: Now) -> None:
        self._until = Now(now.ros + round(seconds * 1e9), now.steady + seconds)

    def end(self) -> None:
        self._until = None

    def seconds_left(self, now: Now) -> float:
        """0 unless the gate is stood down."""
        left = min((self._until.ros - now.ros) / 1e9, self._until.steady - now.steady) if self._until else 0.0
        if left <= 0:
            self.end()
        return max(left, 0.0)
