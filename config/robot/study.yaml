# The mobile robot of the DeepDECS paper. Before each leg it goes, or waits and looks again.
name: Mobile robot
seed: 1
classes: [clear, collision]   # in the order of the model's k

data:                         # three separate draws from the Box2D world
  train: {simulate: 30000, balanced: true}
  calibration: {simulate: 10000}
  test: {simulate: 60000}     # representative, not balanced

network:
  train:
    layers: [{dense: 128}, {dense: 128}, {dense: 128}]
    epochs: 60
    batch_size: 256
    epsilon: 0.02             # the radius that the GloRo loss trains for
    robustness: 0.1           # its weight beside plain cross-entropy

verifiers:
  - {name: confidence, thresholds: 0.8}
  - {name: gloro, thresholds: 0.02}

model:
  file: model.pm
  measured:                   # constant: quantity of the simulation
    p_course: collision_course
    t_free: free_leg_time
    t_collision: collision_leg_time

requirements:
  constraints:
    - P>=0.75 [!"collision" U "done"]
  objectives:
    no_collision:
      maximise: P=? [!"collision" U "done"]
    time:
      minimise: R{"time"}=? [F "done"]

search:
  grid: 0.1
  confidence: 0.95            # constraints and the pick below hold over the whole interval
  reference: [0.75, 15]       # for the hypervolume

pick:                         # the fastest with P ≥ 0.99
  best: time
  at_least: {no_collision: 0.99}

runtime:
  actions:
    wait: {set: {wait: true}, hold: 5}    # the model's t_wait
    go: {set: {wait: false}, hold: 12}    # a leg and a little more; the next leg ends it sooner
  safe_action: wait
  clear_action: go            # no agent nearby

simulation:
  collision_free: no_collision
  leg_time: time
  legs: 5000
