# A robot among people who keep moving. At each look it drives on or waits.
format: 2
name: A made-up crowd
seed: 1
classes: [clear, collision]   # collision: driving on would end in contact

world:                        # metres and seconds
  speed: 1
  radius: 0.3
  agent_radius: 0.3
  leg: 4
  # routes:                   # in place of legs that lie anywhere
  #   - {from: [1, 5], to: [9, 5]}
  look: 0.5                   # between two decisions
  patience: 60                # a leg is given up after waiting this long
  sensor:                     # describe your detector: the prediction holds for this one
    range: 8
    rate: 10                  # frames a second
    noise: 0                  # standard deviation, on top of what the crowd's own paths hold
    dropouts: 0               # the chance of missing a person in a frame

crowd:                        # split by time into train, calibration, test and validation
  made_up: {arrivals: 10, duration: 14400}   # people a minute, and seconds

data:
  context:                    # the world has a memory: a look depends on the one before
    variables: [z, touched]
    last: [class, outcome]
    classes: measured

network:                      # it sees one person at a time, and the worst of them counts
  train:
    layers: [{dense: 32}, {dense: 32}]
    epochs: 15
    batch_size: 512
    epsilon: 0.01             # the radius that the GloRo loss trains for
    robustness: 0.05          # its weight beside plain cross-entropy

verifiers:
  - {name: confidence, thresholds: [0.8, 0.93, 0.98, 0.995]}
  - {name: gloro, thresholds: 0.01}

model:
  file: model.pm
  measured:                   # constant: quantity of the crowd
    p_course: collision_course
    p_arrive: arrival
    p_give_up: giving_up
    wait_share: wait_share
    p_hit_driving: contact_driving
    p_hit_setting_off: contact_setting_off
    p_hit_stopping: contact_stopping
    p_hit_waiting: contact_waiting

requirements:
  constraints:
    - R{"extra_time"}<=2 [F "done"]   # rules out a robot that is safe because it never sets off
    # - P<=0.01 [F "contact"]
  objectives:
    contact:                  # the chance of touching someone while driving a leg
      minimise: P=? [F "contact"]
    extra_time:               # seconds waited for each second driven
      minimise: R{"extra_time"}=? [F "done"]

pick:                         # one contact is as bad as 60 s of waiting
  weights: {contact: 60, extra_time: 4}   # the second is a leg's seconds
  # at_most: {extra_time: 0.05}

runtime:
  actions:
    wait: {set: {go: 0}}
    go: {set: {go: 1}}
  safe_action: wait

simulation:
  contact: contact
  extra_time: extra_time
  samples: 40000              # legs on which the model's numbers are counted
  validation_legs: 20000      # driven in bulk, on the validation part
  legs: 100                   # of those, driven through the ROS nodes too
