"""DeepDECS on a robot: ros2 launch deepdecs_ros deploy.launch.py bundle:=controller.bundle"""

from pathlib import Path

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.installation import share_directory

PEOPLE_TOPICS = ("people/poses", "people/markers", "people/detections", "obstacle/odom")
TOPICS = (
    "odom",
    *PEOPLE_TOPICS,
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
    common = {key: given[key] == "true" for key in ("use_sim_time", "autostart")}
    common["bundle"] = ParameterValue(str(path), value_type=str)
    remappings = [(topic, given[argument_for(topic)]) for topic in TOPICS]
    remappings.append(("observation/compressed", given["observation_topic"] + "/compressed"))

    def node(executable: str, name: str = "", **parameters: object) -> Node:
        return Node(
            package="deepdecs_ros",
            executable=executable,
            name=name or executable,
            namespace=given["namespace"] or None,
            parameters=[given["params_file"], common | parameters],
            remappings=remappings,
            respawn=given["respawn"] == "true",
            respawn_delay=1.0,
            # One small product at a time: more threads would only spin.
            additional_env={"OPENBLAS_NUM_THREADS": "1"},
            output="screen",
        )

    seed = {"seed": int(given["controller_seed"])} if given["controller_seed"] else {}
    started = [node("controller", "", **seed), node("drift_monitor")]
    started += [node(name) for name in ("features", "guarantee_monitor") if given[name] == "true"]
    if given["gate"] == "true":
        frame = {"base_frame": ParameterValue(given["base_frame"], value_type=str)} if given["base_frame"] else {}
        started.append(node("gate", "", **frame))
    if bundle.perception:
        started.append(node("perception"))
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
            switch("use_sim_time", "false", "Follow /clock."),
            switch("autostart", "true", "Activate at once."),
            switch("respawn", "false", "Restart dead nodes."),
            switch("features", "true", "Start the features."),
            switch("gate", "true", "Start the gate."),
            switch("guarantee_monitor", "true", "Start the guarantee monitor."),
            DeclareLaunchArgument("controller_seed", default_value="", description="Seed of the controller's draws."),
            DeclareLaunchArgument("base_frame", default_value="", description="In place of the gate's base_frame."),
            *(
                DeclareLaunchArgument(argument_for(topic), default_value=topic, description=f"Remaps {topic}.")
                for topic in TOPICS
            ),
            OpaqueFunction(function=nodes),
        ]
    )
