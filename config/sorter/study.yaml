# A conveyor gauges each part, and a network says whether it is faulty. The controller ships it or has it inspected.
# Each CHANGE marks what to replace for your own system. Paths are relative to this file.
name: Parts sorter
seed: 1

# CHANGE: your classes, in the order of k in model.pm.
classes: [good, faulty]

# CHANGE: CSV, .npz, or a folder of images per class. The readings here are synthetic.
# The test set must be new to the network and like what it will meet: every guarantee rests on it.
data:
  train: train.csv
  calibration: calibration.csv
  test: test.csv

# CHANGE: for a network that you already have, replace this section by `network: yours.keras` (or .h5, .onnx).
network:
  train:
    layers: [{dense: 16}, {dense: 16}]
    epochs: 30
    epsilon: 0.1

# Each splits the predictions into those to trust more and less.
verifiers:
  - {name: confidence, thresholds: 0.95}
  - {name: gloro, thresholds: 0.1}

model:
  file: model.pm
  # CHANGE: a probability that you counted carries its sampling error into the intervals.
  measured:
    p_faulty: {successes: 500, trials: 5000}

# CHANGE: what must hold, and what to trade against each other.
requirements:
  constraints:
    - P<=0.05 [F "escaped"]
  objectives:
    escapes:
      minimise: P=? [F "escaped"]
    time:
      minimise: R{"time"}=? [F "done"]

search:
  grid: 0.1
  confidence: 0.95

# CHANGE: which point of the front goes into the bundle.
pick:
  best: time
  at_most: {escapes: 0.02}

# CHANGE: names for the values of the controller's variables, and the action to take on any fault.
runtime:
  actions:
    inspect: {set: {inspect: true}}
    ship: {set: {inspect: false}}
  safe_action: inspect
  hold: 2   # seconds between decisions
