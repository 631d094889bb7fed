# The mobile robot with the paper's own network, data sizes and ε. The rest is as in study.yaml.
name: Mobile robot, the paper's network
seed: 1
classes: [clear, collision]   # in the order of the model's k

data:
  train: {simulate: 9600, balanced: true}        # 6,000 of each class, split 80/20
  calibration: {simulate: 2400, balanced: true}
  test: {simulate: 50000}

network:
  train:
    layers:
      - {dense: 40, activation: linear}
      - {max_pool: 4, stride: 1}
      - {dense: 19}
    output_activation: relu
    epochs: 100
    batch_size: 128
    learning_rate: [0.005, 0.0001]
    epsilon: 0.05

verifiers:
  - {name: confidence, thresholds: 0.8}
  - {name: gloro, thresholds: 0.05}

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

pick:                         # this network is weaker, so: the fastest with P ≥ 0.97
  best: time
  at_least: {no_collision: 0.97}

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
