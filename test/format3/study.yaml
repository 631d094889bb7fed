# A small study of a braking robot.
# It and the files in out/ are kept as format 3 wrote them, and must open in every release.
format: 3
name: Small braking robot
seed: 3
classes: [go, slow, stop]
world:
  speed: 0.8
  radius: 0.25
  agent_radius: 0.3
  leg: 3
  latency: 0.15
  acceleration: 0.6
  deceleration: 1.2
  sensor: {range: 6, field_of_view: 240, occlusion: true, noise: 0.03, dropouts: 0.05, dropout_time: 0.3}
crowd:
  made_up: {arrivals: 12, duration: 2400}
data:
  context:
    variables: [z]
    last: [class, outcome]
    classes: measured
network:
  train:
    layers:
    - {dense: 24}
    epochs: 8
    batch_size: 512
    epsilon: 0.002
    robustness: 0.05
verifiers:
- {name: confidence, tune: true, grades: 3}
- {name: gloro, tune: true}
model:
  file: model.pm
  measured: {p_slow: class_slow, p_stop: class_stop, p_never_waiting: any_contact_never_waiting, ends_go: ending_go, ends_slow: ending_slow,
    ends_stop: ending_stop, at_fault_go: at_fault_go, at_fault_slow: at_fault_slow, at_fault_stop: at_fault_stop, hard_go: hard_go,
    hard_slow: hard_slow, hard_stop: hard_stop, any_go: any_contact_go, any_slow: any_contact_slow, any_stop: any_contact_stop,
    delay_slow: extra_time_slow, delay_stop: extra_time_stop, stops_stop: stops_stop}
requirements:
  constraints: ['R{"any_contact_share"}<=1 [F "done"]', 'R{"extra_time"}<=2 [F "done"]']
  objectives:
    at_fault: {minimise: 'R{"at_fault"}=? [F "done"]'}
    extra_time: {minimise: 'R{"extra_time"}=? [F "done"]'}
pick:
  weights: {at_fault: 100, extra_time: 3.75}
runtime:
  actions:
    go:
      set: {action: 0}
    slow:
      set: {action: 1}
    stop:
      set: {action: 2}
  safe_action: stop
simulation: {at_fault: at_fault, extra_time: extra_time, samples: 1500, validation_legs: 1000, legs: 4}
