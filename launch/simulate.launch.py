"""The deployed nodes against a simulated robot. Ends with 0 if the run agrees with the bundle, and otherwise with 1."""

from pathlib import Path

from launch import Action, LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription, OpaqueFunction, Shutdown
from launch.events.process import ProcessExited
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from deepdecs_ros.errors import DeepDecsError
from deepdecs_ros.installation import share_directory
from deepdecs_ros.mobile.changes import LIMITS, SWITCHES

SWITCH = ["true", "false"]
#: In lock-step, time stands still while a node is late, so a busy machine must not count as a fault.
LOCK_STEP_TIMEOUT = "30.0"
#: By the simulation node's exit code.
FAILURES = {
    1: "the simulation disagrees with the prediction",
    3: "the simulation cannot tell whether the prediction is right: raise legs, or give allow_inconclusive:=true",
}


def conclude(event: ProcessExited, context: LaunchContext) -> Action | None:
    if context.is_shutdown:
        return None
    if event.returncode:
        # An exception is the only way to make launch itself exit with a failure.
        raise DeepDecsError(FAILURES.get(event.returncode, "the run gave no verdict"))
    return Shutdown(reason="the simulation has passed")


def nodes(context: LaunchContext) -> list[Action]:
    given = context.launch_configurations
    share = share_directory()
    settings = {
        "legs": int(given["legs"]),
        "seed": int(given["seed"]),
        "real_time": given["real_time"] == "true",
        "allow_inconclusive": given["allow_inconclusive"] == "true",
        "speed": float(given["speed"]),
        **{key: float(given[key]) for key in LIMITS if given[key]},
        **{key: True for key in SWITCHES if given[key] == "true"},
        **{
            key: ParameterValue(str(Path(given[key]).expanduser().absolute()), value_type=str)
            for key in ("bundle", "verdict_file", "tracks", "drives_file")
            if given[key]
        },
    }
    # A relative clock is /clock at the root, and keeps two simulations in two namespaces apart.
    arguments = {"use_sim_time": "true", "clock_topic": "clock", "controller_seed": str(int(given["seed"]) + 1)}
    arguments["bundle"] = given["bundle"]
    arguments["min_range"] = "0"  # so that a recorded person who vanishes is not taken to be too near to see
    arguments["timeout"] = "" if settings["real_time"] else LOCK_STEP_TIMEOUT
    arguments["base_frame"] = "odom"  # with no tf, RViz can show the gate's caption only in the fixed frame
    shared = {"namespace": given["namespace"] or None, "remappings": [("/clock", "clock")], "output": "screen"}
    started = [
        IncludeLaunchDescription(str(share / "launch" / "deploy.launch.py"), launch_arguments=arguments.items()),
        Node(
            package="deepdecs_ros",
            executable="simulation",
            parameters=[given["params_file"], settings],
            on_exit=conclude,
            **shared,
        ),
    ]
    if given["rviz"] == "true":
        view = ["-d", str(share / "config" / "simulation.rviz")]
        started.append(
            Node(package="rviz2", executable="rviz2", arguments=view, parameters=[{"use_sim_time": True}], **shared)
        )
    return started


def generate_launch_description() -> LaunchDescription:
    defaults = str(share_directory() / "config" / "nodes.yaml")
    return LaunchDescription(
        [
            DeclareLaunchArgument("bundle", description="Path of the bundle."),
            DeclareLaunchArgument("legs", default_value="0", description="Legs to drive; 0: enough for a verdict."),
            DeclareLaunchArgument("seed", default_value="0", description="Seed of the situations and the draws."),
            DeclareLaunchArgument("verdict_file", default_value="verdict.json", description="Where the verdict goes."),
            DeclareLaunchArgument(
                "allow_inconclusive", default_value="false", choices=SWITCH, description="Pass a run that cannot tell."
            ),
            DeclareLaunchArgument("tracks", default_value="", description="A crowd, as a CSV of time,id,x,y."),
            DeclareLaunchArgument("drives_file", default_value="", description="Where a crowd run's drives go."),
            DeclareLaunchArgument("real_time", default_value="false", choices=SWITCH, description="No lock-step."),
            DeclareLaunchArgument("speed", default_value="1.0", description="Simulated seconds per second."),
            *(DeclareLaunchArgument(key, default_value="", description="In place of the bundle's.") for key in LIMITS),
            *(
                DeclareLaunchArgument(key, default_value="false", choices=SWITCH, description=meaning)
                for key, meaning in SWITCHES.items()
            ),
            DeclareLaunchArgument("rviz", default_value="false", choices=SWITCH, description="Show a real-time run."),
            DeclareLaunchArgument("namespace", default_value="", description="Namespace of all nodes and the clock."),
            DeclareLaunchArgument("params_file", default_value=defaults, description="Node parameters."),
            OpaqueFunction(function=nodes),
        ]
    )
