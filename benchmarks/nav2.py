"""Nav2's real collision monitor and the gate, behind the same black-box robots.

It needs the package nav2_collision_monitor of Jazzy or later, or NAV2_COLLISION_MONITOR set to that executable.
"""

import contextlib
import json
import os
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml
from ament_index_python import PackageNotFoundError, get_package_prefix

from benchmarks.braking import REFERENCE, SIZES, write_held_out
from benchmarks.datasets import crowd_csv
from benchmarks.workbench import Figure, Unavailable, black_box, command

_LEGS = 300
_ROBOT = [*REFERENCE.split(), "--scan", "--noise=0.01"]
#: The polygon of nav2_bringup's parameters, less its shape.
_DEFAULT_APPROACH = {"action_type": "approach", "time_before_collision": 1.2, "min_points": 6}
#: What the black-box robots need. They publish no tf, and wait for an answer to every command.
_CONNECTION = {
    "autostart_node": True,
    "bond_heartbeat_period": 0.0,
    "use_sim_time": True,
    "cmd_vel_in_topic": "cmd_vel_in",
    "enable_stamped_cmd_vel": False,
    "base_shift_correction": False,
    "stop_pub_timeout": 1e6,
}


def executable() -> Path:
    if path := os.environ.get("NAV2_COLLISION_MONITOR"):
        return Path(path)
    try:
        return Path(get_package_prefix("nav2_collision_monitor"), "lib", "nav2_collision_monitor", "collision_monitor")
    except (PackageNotFoundError, OSError):
        raise Unavailable("install nav2_collision_monitor, or set NAV2_COLLISION_MONITOR") from None


@contextlib.contextmanager
def collision_monitor(parameters: Path, **overrides: object) -> Iterator[subprocess.Popen[bytes]]:
    """Runs it from `cmd_vel_in` to `cmd_vel`."""
    with tempfile.NamedTemporaryFile("w", suffix=".yaml") as connection:
        print(_parameter_file(_CONNECTION | overrides), file=connection, flush=True)
        files = ["--params-file", str(parameters), "--params-file", connection.name]
        with subprocess.Popen([executable(), "--ros-args", *files, "--log-level", "error"]) as process:
            try:
                yield process
            finally:
                process.terminate()


def default_parameters(folder: Path, **shape: object) -> Path:
    source = {"base_frame_id": "base_link", "observation_sources": ["scan"], "scan": {"type": "scan", "topic": "scan"}}
    polygon = {"polygons": ["FootprintApproach"], "FootprintApproach": _DEFAULT_APPROACH | shape}
    (folder / "default.yaml").write_text(_parameter_file(source | polygon), encoding="utf-8")
    return folder / "default.yaml"


def _parameter_file(parameters: dict[str, Any]) -> str:
    return yaml.safe_dump({"collision_monitor": {"ros__parameters": parameters}})


def indoors(folder: Path) -> Iterator[Figure]:
    padded = "[[0.48, 0.33], [0.48, -0.33], [-0.48, -0.33], [-0.48, 0.33]]"
    with collision_monitor(default_parameters(folder, type="polygon", points=padded)):
        yield Figure("indoors: Nav2's default approach, footprint padded by 3 cm", black_box("indoors", "running"))
    yield Figure("indoors: no safety layer", black_box("indoors", "none"))


def among_people(folder: Path) -> Iterator[Figure]:
    executable()
    command("init", folder, "--tracks", crowd_csv("eth.csv"), *SIZES, *_ROBOT)
    command("run", folder / "study.yaml", "--out", folder / "out")
    tracks = write_held_out(folder)
    found = _drive(folder / "out" / "controller.bundle", tracks)
    yield Figure(f"ETH, {_LEGS} legs: at fault, hard, any contact with no safety layer", _legs(found["never_waiting"]))
    yield Figure("the gate", _outcome(found))
    yield from monitors(folder / "out", tracks)


def monitors(out: Path, tracks: Path) -> Iterator[Figure]:
    """Nav2's defaults, and each parameter file that `run` wrote, beside the figures of our model of it."""
    with collision_monitor(default_parameters(out, type="circle", radius=0.3)):
        yield Figure("Nav2's default approach", _outcome(_drive("none", tracks, "--running")))
    validation = json.loads((out / "validation.json").read_text(encoding="utf-8"))
    for path in sorted((out / "nav2").glob("*.yaml")):
        written = yaml.safe_load(path.read_text(encoding="utf-8"))["collision_monitor"]["ros__parameters"]
        polygons = {name: written[name] for name in written["polygons"]}
        (model,) = (one["tuned"]["rates"] for one in validation["rivals"] if one["nav2_polygons"] == polygons)
        with collision_monitor(path):
            found = _drive("none", tracks, "--running")
        modelled = f"{_legs(model)} at {model['extra_time']:.1%}"
        yield Figure(f"nav2/{path.name}", f"{_outcome(found)}; our model of it: {modelled}")


def _drive(bundle: Path | str, tracks: Path, *flags: str) -> Any:
    return json.loads(black_box("outside_robot", bundle, tracks, f"--legs={_LEGS}", *_ROBOT, *flags))


def _legs(rates: dict[str, float]) -> str:
    return ", ".join(f"{_LEGS * rates[kind]:.0f}" for kind in ("at_fault", "hard", "any_contact"))


def _outcome(found: Any) -> str:
    return f"{_legs(found['gated'])} at {found['extra_time']:.1%}"


BENCHMARKS = [indoors, among_people]
