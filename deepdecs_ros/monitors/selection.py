"""Which guarantee monitor a bundle gets: over legs for a mobile robot, and otherwise over single draws."""

from typing import Any

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.monitors.guarantee.draw_monitor import DrawMonitor
from deepdecs_ros.monitors.guarantee.monitor import GuaranteeMonitor, MonitorOptions
from deepdecs_ros.monitors.legs.leg_monitor import LegMonitor


def monitor_of(bundle: Bundle, **options: Any) -> GuaranteeMonitor:
    """`options` are the fields of `MonitorOptions`."""
    return _monitor_class(bundle)(bundle, MonitorOptions(**options))


def why_unwatched(bundle: Bundle) -> str:
    """Why none of the bundle's promises can be monitored, or "" if some can."""
    promises, unwatched = _monitor_class(bundle).watchlist(bundle)
    if promises:
        return ""
    reasons = [f"{name} cannot be monitored, because {reason}" for name, reason in unwatched.items()]
    return reasons[0] if reasons else "the bundle makes no promise that could be monitored"


def _monitor_class(bundle: Bundle) -> type[LegMonitor] | type[DrawMonitor]:
    return LegMonitor if bundle.world else DrawMonitor
