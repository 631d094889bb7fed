# A small robot study. It and the files in out/ are kept as format 1 wrote them, and must open in every release.
name: Small robot
seed: 3
classes: [clear, collision]
data:
  train: {simulate: 4000, balanced: true}
  calibration: {simulate: 2000}
  test: {simulate: 16000}
network:
  train:
    layers: [{dense: 32}, {dense: 32}]
    epochs: 60
    epsilon: 0.02
    robustness: 0.1
verifiers:
  - {name: confidence, thresholds: 0.8}
  - {name: gloro, thresholds: 0.02}
model:
  file: model.pm
  measured: {p_course: collision_course, t_free: free_leg_time, t_collision: collision_leg_time}
requirements:
  constraints: P>=0.75 [!"collision" U "done"]
  objectives:
    no_collision: {maximise: 'P=? [!"collision" U "done"]'}
    time: {minimise: 'R{"time"}=? [F "done"]'}
search: {grid: 0.25, confidence: 0.95, reference: [0.75, 15]}
pick: {best: time, at_least: {no_collision: 0.97}}
runtime:
  actions:
    wait: {set: {wait: true}, hold: 5}
    go: {set: {wait: false}, hold: 12}
  safe_action: wait
  clear_action: go
simulation: {collision_free: no_collision, leg_time: time, legs: 600, journeys: 4, journey_legs: [100, 1000], samples: 8000}
