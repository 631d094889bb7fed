# A shuttle's camera looks at a crossing three times, and a network says whether someone stands on it.
# Each CHANGE marks what to replace for your own system. Paths are relative to this file.
name: Shuttle with a camera
seed: 1

# CHANGE: your classes, in the order of k in model.pm.
classes: [clear, blocked]

# CHANGE: folders of images. These are synthetic. frames.csv in each gives every image's sequence and zone, in order of
# time. The sequences show how errors repeat, and the zones how they depend on the distance.
data:
  train: train
  calibration: calibration
  test: test
  validation: validation   # for the closed loop alone
  context:
    variables: [zone]

# CHANGE: for a network that you already have, replace this section. docs/networks.md shows a pretrained ResNet-18.
network:
  train:
    layers: [{conv: 8, size: 5, stride: 2}, {conv: 8}, {max_pool: 2}, {dense: 16}]
    epochs: 30

verifiers:
  - {name: confidence, thresholds: [0.8, 0.97], words: [unsure, fairly sure, sure]}

model:
  file: model.pm
  choices: {x: [zone, k]}

# CHANGE: what must hold, and what to trade against each other.
requirements:
  constraints:
    - P<=0.05 [F "hit"]
  objectives:
    hits:
      minimise: P=? [F "hit"]
    time:
      minimise: R{"time"}=? [F "done"]

search:
  budget: 15

# CHANGE: which point of the front goes into the bundle.
pick:
  best: hits
  at_most: {time: 10}

runtime:
  actions:
    go: {set: {action: 0}}
    slow: {set: {action: 1}, share: 0.4}
    stop: {set: {action: 2}}
  safe_action: stop
  hold: 2
  # The `state` topic carries `distance`, in metres to the crossing.
  state:
    zone: {from: distance, edges: [2, 4], values: [2, 1, 0]}
