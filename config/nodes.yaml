# Node parameters at their defaults. Copy this file and pass it to a launch file as params_file:=FILE.
# Times are seconds, and need their decimal point.

/**/features:
  ros__parameters:
    # Without tf2: the frame_id of the detections, and its pose on the base as x, y, yaw or x, y, z, roll, pitch, yaw.
    sensor_frame: ""
    sensor_pose: [0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
    classes: ""           # those that are people, with commas between; empty is all but well-known things
    min_score: 0.0        # detections with a lower score are left out
    min_range: -1.0       # metres within which the detector sees nobody; negative learns it
    # Only for a bundle of the paper's world:
    max_skew: 0.1         # between the stamps of odom and obstacle/odom
    goal_tolerance: 0.25  # metres from goal_pose at which it counts as reached

/**/perception:
  ros__parameters:
    camera_timeout: 0.5   # of identical images, which are a fault, as flat ones are; 0.0 for a noise-free simulator

/**/controller:
  ros__parameters:
    data_timeout: 0.0     # until data is stale; 0.0 is 0.5, or 1.5 periods of a slow sensor
    verdict_timeout: 0.2  # for the slowest verifier
    stop_on_drift: false  # true takes the safe action while the drift monitor warns or is silent
    stop_on_broken_promise: false  # the same for the guarantee monitor
    seed: -1              # -1: different draws at each start

/**/gate:
  ros__parameters:
    shadow: false          # true sends nothing to the drive, and only shows what the gate would do
    stamped_input: false   # true where Nav2 has enable_stamped_cmd_vel, as on Kilted or a Jazzy TurtleBot 3
    stamped_output: false  # true for Jazzy's diff_drive_controller, which takes TwistStamped
    base_frame: base_link  # where RViz shows the caption
    decision_timeout: 0.3  # the age at which a decision or a command is void; decisions are at most 0.12 s apart
    command_timeout: 0.5   # without a command, after which the gate sends zero
    max_speed: 0.0         # m/s, never above the bundle's; 0.0 takes the bundle's, or 2.0 if it has none
    max_turn_rate: 2.0     # rad/s
    blind_speed: 0.05      # m/s into space that no sensor has seen
    blocked_after: 0.0     # of waiting, after which the gate says blocked; 0.0 takes the study's patience
    stand_down_seconds: 0.0  # for how long gate/stand_down lets everything through; 0.0 refuses

/**/drift_monitor:
  ros__parameters:
    false_alarms: 0.01  # share of 10,000-decision runs

/**/guarantee_monitor:
  ros__parameters:
    false_alarms: 0.01   # chance of ever warning while the promises hold
    block_seconds: 15.0  # among people: looks further apart count as independent
    spacing: 0           # otherwise: draws this far apart do; 0 asks the bundle
    tally_file: ""       # empty: under $ROS_HOME, or nowhere on sim time

/**/simulation:
  ros__parameters:
    patience: 60.0  # without a usable decision, before the run is given up
