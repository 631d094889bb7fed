"""DeepDECS on a robot: ros2 launch deepdecs_ros deploy.launch.py bundle:=controller.bundle"""

from pathlib import Path

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.installation import share_directory
from deepdecs_ros.mobile.sources import SOURCES

TOPICS = (
    "odom",
    *dict.fromkeys(["scan", *(source.TOPIC for source in SOURCES)]),
    "goal_pose",
    "observation",
    "state",
    "truth",
    "cmd_vel_in",
    "cmd_vel",
    "/clock",
    "/tf",
    "/tf_static",
)
OPTIONAL_NODES = ("features", "guarantee_monitor")


def switch(name: str, default: str, description: str) -> DeclareLaunchArgument:
    return DeclareLaunchArgument(name, default_value=default, choices=["true", "false"], description=description)


def argument_for(topic: str) -> str:
    """The launch argument that remaps a topic: `people_poses_topic` for `people/poses`."""
    return topic.strip("/").replace("/", "_") + "_topic"


def nodes(context: LaunchContext) -> list[Node]:
    """The bundle says which verifiers to start, and a damaged one starts nothing."""
    given = context.launch_configurations
    path = Path(given["bundle"]).expanduser().absolute()
    bundle = Bundle.load(path)
    common: dict[str, object] = {key: given[key] == "true" for key in ("use_sim_time", "autostart")}
    common["bundle"] = ParameterValue(str(path), value_type=str)
    if given["timeout"]:
        common |= dict.fromkeys(
            ("data_timeout", "verdict_timeout", "decision_timeout", "command_timeout"), float(given["timeout"])
        )
    remappings = [(topic, given[argument_for(topic)]) for topic in TOPICS]
    remappings.append(("observation/compressed", given["observation_topic"] + "/compressed"))

    def node(executable: str, name: str | None = None, *arguments: str, **parameters: object) -> Node:
        return Node(
            package="deepdecs_ros",
            executable=executable,
            name=name,
            arguments=list(arguments),
            namespace=given["namespace"] or None,
            parameters=[given["params_file"], common | parameters],
            remappings=remappings,
            respawn=given["respawn"] in ("true", executable),
            respawn_delay=0.2 if executable == "gate" else 1.0,
            # More threads would only spin. The nodes set this themselves, unless the user's shell has.
            additional_env={"OPENBLAS_NUM_THREADS": "1"},
            output="screen",
        )

    seed = {"seed": int(given["controller_seed"])} if given["controller_seed"] else {}
    frame = {"base_frame": ParameterValue(given["base_frame"], value_type=str)} if given["base_frame"] else {}
    sensor = {"min_range": float(given["min_range"])} if given["min_range"] else {}
    # Only if true, so that the default does not undo a parameter file's.
    shadow = {"shadow": True} if given["shadow"] == "true" else {}
    started = [node("gate", "gate", **frame, **shadow)] if given["gate"] == "true" else []
    left_out = [name for name in OPTIONAL_NODES if given[name] != "true"]
    if given["composed"] == "true":
        # A name would be given to every node in the process.
        return [*started, node("runtime", None, *(f"--without={name}" for name in left_out), **seed, **sensor)]

    started.append(node("controller", "controller", **seed))
    started += [node(name, name, **sensor) for name in ("drift_monitor", *OPTIONAL_NODES) if name not in left_out]
    if bundle.perception:
        started.append(node("perception", "perception"))
        for verifier in bundle.policy.verifiers:
            name = ParameterValue(verifier.name, value_type=str)
            started.append(node("verifier", f"{verifier.name}_verifier", verifier=name))
    return started


def generate_launch_description() -> LaunchDescription:
    defaults = str(share_directory() / "config" / "nodes.yaml")
    return LaunchDescription(
        [
            DeclareLaunchArgument("bundle", description="Path of the bundle."),
            DeclareLaunchArgument("namespace", default_value="", description="Namespace of all nodes."),
            DeclareLaunchArgument("params_file", default_value=defaults, description="Node parameters."),
            switch("shadow", "false", "Show what the gate would do, and send nothing to the drive."),
            switch("use_sim_time", "false", "Follow /clock."),
            switch("autostart", "true", "Activate at once."),
            switch("composed", "true", "All but the gate in one process; false gives each node its own."),
            DeclareLaunchArgument(
                "respawn",
                default_value="gate",
                choices=["gate", "true", "false"],
                description="Restart dead nodes: the gate, all or none.",
            ),
            switch("features", "true", "Start the features."),
            switch("gate", "true", "Start the gate."),
            switch("guarantee_monitor", "true", "Start the guarantee monitor."),
            DeclareLaunchArgument("controller_seed", default_value="", description="Seed of the controller's draws."),
            DeclareLaunchArgument("timeout", default_value="", description="Seconds, in place of all four timeouts."),
            DeclareLaunchArgument("min_range", default_value="", description="In place of that of features."),
            DeclareLaunchArgument("base_frame", default_value="", description="In place of the gate's base_frame."),
            *(
                DeclareLaunchArgument(argument_for(topic), default_value=topic, description=f"Remaps {topic}.")
                for topic in TOPICS
            ),
            OpaqueFunction(function=nodes),
        ]
    )
