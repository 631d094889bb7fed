"""A robot's footprint, motion limits and command type, from its Nav2 parameter file."""

import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import yaml

from deepdecs.io.files import read_text
from deepdecs_ros.errors import InputError, naming
from deepdecs_ros.mobile.footprint import Footprint

_T = TypeVar("_T")
_MAX_VALUES = 100_000
_COSTMAPS = ("local_costmap/local_costmap", "global_costmap/global_costmap")
#: In the order in which a command passes through them.
_COMMAND_NODES = ("controller_server", "velocity_smoother", "collision_monitor")
#: The default top speed of the velocity smoother, MPPI, regulated pure pursuit and the graceful controller.
_DEFAULT_SPEED = 0.5


class _Plugin(NamedTuple):
    """The parameters that hold a controller's limits. Of several, the first that is set counts."""

    speed: tuple[str, ...]
    acceleration: tuple[str, ...] = ()
    deceleration: tuple[str, ...] = ()
    default_speed: float | None = _DEFAULT_SPEED


_PLUGINS = {
    "DWBLocalPlanner": _Plugin(("max_vel_x",), ("acc_lim_x",), ("decel_lim_x",), None),
    "MPPIController": _Plugin(("vx_max",), ("ax_max",), ("ax_min",)),
    "RegulatedPurePursuitController": _Plugin(
        ("max_linear_vel", "desired_linear_vel"), ("max_linear_accel",), ("max_linear_decel",)
    ),
    "GracefulController": _Plugin(("v_linear_max",)),
    "TebLocalPlannerROS": _Plugin(("max_vel_x",), ("acc_lim_x",), ("acc_lim_x",), None),
}


class _Node(NamedTuple):
    name: str
    values: dict[str, Any]  # by dotted name

    def number(self, key: str) -> float | None:
        """The parameter's value or, for a list such as the smoother's [x, y, θ], its first entry."""
        if (value := self.values.get(key)) is None:
            return None
        first = value[0] if isinstance(value, list) and value else value
        try:
            if not isinstance(first, bool) and math.isfinite(number := float(first)):
                return number
        except (TypeError, ValueError, OverflowError):
            pass
        raise InputError(f"{self.name}: `{key}` is not a number" + (f": {first:.60}" if isinstance(first, str) else ""))

    def limit(self, *keys: str) -> float | None:
        """The magnitude of the first that is set and not zero."""
        return next((abs(number) for key in keys if (number := self.number(key))), None)


class Nav2Parameters:
    """Each fact is None where the file does not give it.

    Facts are read on demand, so a launch substitution in a value that the user overrides does no harm.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            content = yaml.safe_load(read_text(path))
        except (yaml.YAMLError, ValueError, RecursionError) as error:
            mark = getattr(error, "problem_mark", None)
            line = f"line {mark.line + 1}: " if mark else ""
            raise InputError(f"{path}: {line}not valid YAML: {getattr(error, 'problem', None) or error}") from None
        #: By node name, which may hold wildcards, in the file's order.
        self._sections: dict[str, dict[str, Any]] = {}
        for keys, value in _leaves(content, path):
            if "ros__parameters" in keys:
                split = keys.index("ros__parameters")
                name = "".join(f"/{part}" for key in keys[:split] for part in key.split("/") if part)
                self._sections.setdefault(name, {})[".".join(keys[split + 1 :])] = value
        known = re.compile(rf"([^*]*)/({'|'.join(_COSTMAPS + _COMMAND_NODES)})")
        self._namespaces = sorted({found[1] for name in self._sections if (found := known.fullmatch(name))}) or ["/ns"]
        if not any(self._node(one, name).values for one in self._namespaces for name in _COSTMAPS + _COMMAND_NODES):
            raise InputError(
                f"{path}: not a Nav2 parameter file: it has no `ros__parameters` for {_COSTMAPS[0]}, "
                + ", ".join(_COMMAND_NODES)
            )

    def footprint(self) -> Footprint | None:
        """The local costmap's, or else the global one's, with any `footprint_padding` that is written there."""
        return self._common("footprint", self._footprint)

    def speed(self) -> float | None:
        """The top speed of the fastest controller plugin, capped by the velocity smoother."""
        return self._common("speed", self._speed)

    def acceleration(self) -> float | None:
        return self._common("acceleration", lambda namespace: self._lowest(namespace, "acceleration", "max_accel"))

    def deceleration(self) -> float | None:
        """The lowest deceleration in the file. Nav2's defaults do not describe a robot, so none is used."""
        return self._common("deceleration", lambda namespace: self._lowest(namespace, "deceleration", "max_decel"))

    def is_stamped(self) -> bool | None:
        """Whether commands are TwistStamped. Where the file is silent, that depends on the ROS distribution."""
        return self._common("command type", self._is_stamped)

    def closed_loops(self) -> list[str]:
        """For each node that takes the odometry's speed for its starting point, the setting that stops it."""
        settings = set()
        for namespace in self._namespaces:
            if self._node(namespace, "velocity_smoother").values.get("feedback") == "CLOSED_LOOP":
                settings.add("the velocity smoother's `feedback: OPEN_LOOP`")
            for server, prefix, plugin in self._controllers(namespace):
                if plugin is _PLUGINS["MPPIController"] and server.values.get(f"{prefix}open_loop") is not True:
                    settings.add("MPPI's `open_loop: true`, if your version has it")
        return sorted(settings)

    def _common(self, fact: str, read: Callable[[str], _T | None]) -> _T | None:
        with naming(str(self.path)):
            found = {
                value: namespace or "/" for namespace in self._namespaces if (value := read(namespace)) is not None
            }
            if len(found) > 1:
                raise InputError(f"{' and '.join(found.values())} differ in their {fact}; give one robot's parameters")
        return next(iter(found), None)

    def _node(self, namespace: str, name: str) -> _Node:
        """As in ROS, `*` is one part of a name, `**` is any number of them, and a later section wins."""
        values: dict[str, Any] = {}
        for pattern, section in self._sections.items():
            if _matches(pattern.split("/"), f"{namespace}/{name}".split("/")):
                values |= section
        return _Node(name.rpartition("/")[2], values)

    def _footprint(self, namespace: str) -> Footprint | None:
        for costmap in (self._node(namespace, name) for name in _COSTMAPS):
            padding = max(costmap.number("footprint_padding") or 0, 0)
            if (corners := costmap.values.get("footprint")) not in (None, "", "[]", []):
                with naming(f"{costmap.name}: `footprint`"):
                    points = np.array(Footprint.polygon(_pairs(corners)).corners)
                    pairs = np.column_stack([points.real, points.imag])
                    return Footprint.polygon((pairs + padding * np.sign(pairs)).round(6).tolist())  # as Nav2 pads
            if radius := costmap.limit("robot_radius"):
                return Footprint(radius=round(radius + padding, 6))
        return None

    def _controllers(self, namespace: str) -> Iterator[tuple[_Node, str, _Plugin]]:
        """Each plugin in use, with the prefix of its parameters. Another maker's plugin has no known limits."""
        server = self._node(namespace, "controller_server")
        names = server.values.get("controller_plugins") or ["FollowPath"]
        for name in names if isinstance(names, list) else [names]:
            if not isinstance(name, str):
                raise InputError("controller_server: `controller_plugins` is not a list of names")
            # The rotation shim names its primary controller in one of two ways.
            prefix = (
                f"{name}.primary_controller." if f"{name}.primary_controller.plugin" in server.values else f"{name}."
            )
            kind = server.values.get(f"{prefix}primary_controller") or server.values.get(f"{prefix}plugin")
            kind = re.split("::|/", kind)[-1] if isinstance(kind, str) else "DWBLocalPlanner"
            yield server, prefix, _PLUGINS.get(kind, _Plugin((), default_speed=None))

    def _speed(self, namespace: str) -> float | None:
        speeds = []
        for server, prefix, plugin in self._controllers(namespace):
            speed = server.limit(*(prefix + key for key in plugin.speed)) or plugin.default_speed or math.inf
            if plugin is _PLUGINS["DWBLocalPlanner"] and (cap := server.number(f"{prefix}max_speed_xy") or 0) > 0:
                speed = min(speed, cap)
            speeds.append(speed)
        smoother = self._node(namespace, "velocity_smoother")
        has_own_section = any(name.endswith("/velocity_smoother") for name in self._sections)
        speed = min(max(speeds), smoother.limit("max_velocity") or (_DEFAULT_SPEED if has_own_section else math.inf))
        return speed if math.isfinite(speed) else None

    def _lowest(self, namespace: str, fact: str, smoother_key: str) -> float | None:
        limits = [self._node(namespace, "velocity_smoother").limit(smoother_key)]
        for server, prefix, plugin in self._controllers(namespace):
            limits.append(server.limit(*(prefix + key for key in getattr(plugin, fact))))
        return min(filter(None, limits), default=None)

    def _is_stamped(self, namespace: str) -> bool | None:
        for node in (self._node(namespace, name) for name in reversed(_COMMAND_NODES)):
            if isinstance(value := node.values.get("enable_stamped_cmd_vel"), bool):
                return value
            if value is not None:
                raise InputError(f"{node.name}: `enable_stamped_cmd_vel` is neither true nor false")
        return None


def _leaves(content: object, path: Path) -> Iterator[tuple[tuple[str, ...], object]]:
    """Each value with the keys that lead to it, in the file's order."""
    pending: list[tuple[tuple[str, ...], object]] = [((), content)]
    for _ in range(_MAX_VALUES):
        if not pending:
            return
        keys, value = pending.pop()
        if len(keys) > 30:  # an alias may contain itself
            break
        if isinstance(value, dict):
            pending += [((*keys, str(key)), inner) for key, inner in reversed(value.items())]
        else:
            yield keys, value
    raise InputError(f"{path}: too large or too deeply nested for a parameter file")


def _matches(pattern: list[str], name: list[str]) -> bool:
    if not pattern:
        return not name
    if pattern[0] == "**":
        return any(_matches(pattern[1:], name[start:]) for start in range(len(name) + 1))
    return bool(name) and pattern[0] in ("*", name[0]) and _matches(pattern[1:], name[1:])


def _pairs(corners: Any) -> Any:
    """Nav2 also reads numbers that JSON does not, such as .5 and +1."""
    if not isinstance(corners, str):
        return corners
    try:
        return [[float(number) for number in pair.split(",")] for pair in re.findall(r"\[([^][]*)\]", corners)]
    except ValueError:
        return corners
