# What the user docs show, and so stays. test/offline/test_released.py and test/nodes/test_released_nodes.py hold it.
# What is stored is held by the test/format* folders.

# Each name, with its parameters in order. Those after a * can only be given by keyword.
python:
  deepdecs:DeepDecsError: ""
  deepdecs:InfeasibleError: ""
  deepdecs:InputError: ""
  deepdecs:MismatchError: ""
  deepdecs:MissingExtraError: ""
  deepdecs:Bundle: ""
  deepdecs:SiteResults: ""
  deepdecs:Validation: ""
  deepdecs:Verdict: ""
  deepdecs:Front: ""
  deepdecs:TrackOptions: rate unit columns dates topic frame odom sensor_pose
  deepdecs:augment: model matrices out * constants
  deepdecs:check: model queries * constants
  deepdecs:init: folder * example tracks reading speed radius agent_radius leg routes
  deepdecs:simulate_bundle: bundle * legs seed out tracks reading
  deepdecs:validate_bundle: bundle * legs seed out tracks reading workers cluster
  deepdecs:synthesise: model * matrices objectives require properties constants ranges grid budget seed confidence
    cluster out
  deepdecs:Pipeline: study out * seed grid budget confidence cluster
  deepdecs:Pipeline.dataset: self
  deepdecs:Pipeline.train: self
  deepdecs:Pipeline.quantify: self
  deepdecs:Pipeline.synthesise: self
  deepdecs:Pipeline.select: self * setup point
  deepdecs:Pipeline.simulate: self * legs again
  deepdecs:Pipeline.validate: self * journeys legs workers
  deepdecs:Pipeline.replay: self count
  deepdecs:Pipeline.report: self
  deepdecs:Pipeline.run: self
  deepdecs_ros.testing:assert_agrees: bundle verdict_file * min_legs
  deepdecs_ros.testing:judge_bundle: bundle tally
  deepdecs_ros.testing:Tally: ""
  deepdecs_ros.control.bundle:Bundle.load: path
  deepdecs_ros.perception.verifiers:Verifier: ""
  deepdecs_ros.perception.verifiers:Verifier.score: self inputs logits

commands:
  augment: --const
  check: --const
  dataset: --out --seed
  init: --example --speed --radius --agent-radius --leg --route --tracks --rate --unit --columns --dates --topic --frame
    --odom --sensor-pose
  monitor: --decision-topic --truth-topic --false-alarms --block-seconds --spacing
  quantify: --out --seed
  replay: --out --count --seed --confidence
  report: --out --seed --confidence
  run: --out --seed --confidence --cluster
  select: --out --setup --point --seed --confidence
  simulate: --out --legs --seed --confidence --tracks --rate --unit --columns --dates --topic --frame --odom
    --sensor-pose
  synthesise: &synthesise --out --matrices --require --maximise --maximize --minimise --minimize --properties --const
    --range --grid --budget --seed --confidence --cluster
  synthesize: *synthesise
  train: --out --seed
  validate: --out --legs --journeys --workers --seed --confidence --cluster --tracks --rate --unit --columns --dates
    --topic --frame --odom --sensor-pose

# Each is an executable of the package, and a command deepdecs_NAME. Beside these, all publish /diagnostics.
nodes:
  features:
    parameters: bundle sensor_frame sensor_pose max_skew goal_tolerance
    publishes: observation truth view
    subscribes: goal_pose obstacle/odom odom people/markers people/poses
  perception:
    parameters: bundle
    publishes: prediction
    subscribes: observation observation/compressed
  verifier:
    parameters: bundle verifier
    publishes: verdict
    subscribes: prediction
  controller:
    parameters: bundle data_timeout verdict_timeout stop_on_drift stop_on_broken_promise seed
    publishes: decision
    subscribes: prediction verdict
  gate:
    parameters: bundle stamped_input stamped_output base_frame decision_timeout
    publishes: cmd_vel view
    subscribes: cmd_vel_in decision
  drift_monitor:
    parameters: bundle false_alarms
    publishes: drift
    subscribes: decision
  guarantee_monitor:
    parameters: bundle false_alarms block_seconds spacing tally_file
    publishes: guarantee
    subscribes: decision truth
  simulation:
    parameters: bundle legs seed real_time speed patience verdict_file tracks drives_file
    publishes: clock obstacle/odom odom people/markers
    subscribes: decision

launch:
  deploy: bundle namespace params_file use_sim_time autostart respawn features gate guarantee_monitor controller_seed
    base_frame odom_topic people_poses_topic people_markers_topic people_detections_topic obstacle_odom_topic
    goal_pose_topic observation_topic state_topic truth_topic cmd_vel_in_topic cmd_vel_topic clock_topic tf_topic
    tf_static_topic
  simulate: bundle legs seed verdict_file tracks drives_file real_time speed rviz namespace params_file
