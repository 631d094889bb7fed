# A small crowd study. It and the files in out/ are kept as format 2 wrote them, and must open in every release.
format: 2
name: Small crowd
seed: 3
classes: [clear, collision]
world:
  speed: 0.8
  radius: 0.25
  agent_radius: 0.3
  leg: 3
  sensor: {range: 6, noise: 0.03, dropouts: 0.05, ids: true}
crowd:
  made_up: {arrivals: 12, duration: 3600}
data:
  context: {variables: [z, touched], last: [class, outcome], classes: measured}
network:
  train: {layers: [{dense: 16}], epochs: 12, batch_size: 256, epsilon: 0.01, robustness: 0.05}
verifiers:
  - {name: confidence, thresholds: 0.95}
  - {name: gloro, thresholds: 0.01}
model:
  file: model.pm
  measured:
    p_course: collision_course
    p_arrive: arrival
    p_give_up: giving_up
    wait_share: wait_share
    p_hit_driving: contact_driving
    p_hit_setting_off: contact_setting_off
    p_hit_stopping: contact_stopping
    p_hit_waiting: contact_waiting
requirements:
  objectives:
    contact: {minimise: 'P=? [F "contact"]'}
    extra_time: {minimise: 'R{"extra_time"}=? [F "done"]'}
pick:
  weights: {contact: 60, extra_time: 3.75}
runtime:
  actions:
    wait: {set: {go: 0}}
    go: {set: {go: 1}}
  safe_action: wait
simulation: {contact: contact, extra_time: extra_time, samples: 4000, validation_legs: 2000, legs: 12}
