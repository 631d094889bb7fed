# A robot that is late, brakes and cannot see everyone, among people. At each look it goes on, slows down or stops.
format: 4
name: A synthetic crowd
seed: 1
classes: [go, slow, stop]     # the fastest action that runs into nobody

world:                        # metres and seconds
  speed: 1
  radius: 0.3
  agent_radius: 0.3
  leg: 4
  # routes:                   # in place of legs that lie anywhere
  #   - {from: [1, 5], via: [[5, 5]], to: [5, 9], speed: 0.5}
  latency: 0.2                # from cmd_vel to the wheels starting to obey it
  acceleration: 0.5
  deceleration: 1
  # slow: 0.3                 # the share of the asked speed at which it slows down
  patience: 60                # a leg is given up after waiting this long
  # everyday: {standing: 0.5, strolling: 1}   # the mean number of such people, if the recording lacks them
  sensor:                     # describe your detector: the prediction holds for this one
    range: 8
    rate: 10                  # frames a second
    field_of_view: 270        # degrees
    occlusion: true           # people hide each other
    noise: 0                  # standard deviation, on top of what the crowd's own paths hold
    dropouts: 0               # the share of frames that miss a person
    # dropout_time: 0.3       # the mean length of a spell of such misses
    # scan: 2                 # beams a degree, for a lidar in place of a people detector
    # no_return: inf          # how its driver reports an empty beam: inf, zero, nan or absent

crowd:                        # split by time into train, test and validation
  made_up: {arrivals: 10, duration: 14400}   # people a minute, and seconds

duty: {robots: 1, hours: 8, shifts: 250}   # your fleet, for the report: hours of driving a shift, and shifts a year

data:
  context:                    # the world has a memory: a look depends on the one before
    variables: [phase, speed]
    last: [class, outcome]
    classes: measured

network:                      # it sees one person and one motion primitive at a time, and gives their risk
  train:
    layers: [{dense: 48}, {dense: 32}]
    epochs: 10
    batch_size: 1024
    epsilon: 0.002            # the radius that the GloRo loss trains for
    robustness: 0.05          # its weight beside plain cross-entropy

# risk: {price: 0.04, span: 12, not_at_fault: 0.15, clearance: 0.2}   # the range of tables; see docs/study.md

verifiers:
  - {name: confidence, tune: true, grades: 6}   # each grade is another price of time at which yielding pays
  - {name: gloro, tune: true}                   # its threshold is metres of position error

model:
  file: model.pm
  choices: {when_go: [speed], when_slow: [speed], when_stop: [speed]}
  measured:                   # constant: quantity of the crowd
    p_slow: class_slow
    p_stop: class_stop
    p_ungated: any_contact_never_waiting
    speeds_up: high_after_low
    stays_fast: high_after_high
    at_fault_go_low: at_fault_go_at_low
    at_fault_go_high: at_fault_go_at_high
    at_fault_slow: at_fault_slow
    at_fault_stop: at_fault_stop
    avoidable_go_low: avoidable_go_at_low
    avoidable_go_high: avoidable_go_at_high
    avoidable_slow: avoidable_slow
    avoidable_stop: avoidable_stop
    hard_go_low: hard_go_at_low
    hard_go_high: hard_go_at_high
    hard_slow: hard_slow
    hard_stop: hard_stop
    any_go_low: any_contact_go_at_low
    any_go_high: any_contact_go_at_high
    any_slow: any_contact_slow
    any_stop: any_contact_stop
    delay_go: extra_time_go
    stops_go: stops_go
    ends_go_low: ending_go_at_low
    ends_go_high: ending_go_at_high
    ends_slow_low: ending_slow_at_low
    ends_slow_high: ending_slow_at_high
    ends_stop_low: ending_stop_at_low
    ends_stop_high: ending_stop_at_high
    delay_slow_low: extra_time_slow_at_low
    delay_slow_high: extra_time_slow_at_high
    delay_stop_low: extra_time_stop_at_low
    delay_stop_high: extra_time_stop_at_high
    stops_stop_low: stops_stop_at_low
    stops_stop_high: stops_stop_at_high

requirements:                 # any reward of model.pm can go here
  constraints:
    - R{"any_contact_share"}<=1 [F "done"]   # no more contacts of any kind than ungated
    - R{"stranded"}<=0.1 [F "done"]          # it sets off between people who stand beside its path
    - R{"creeping"}<=0.25 [F "done"]         # and not into someone who stands in it
    # - R{"at_fault"}<=0.005 [F "done"]
    # - R{"stops"}<=5 [F "done"]             # for each 100 m
  objectives:
    at_fault:                 # the chance of running into someone on a leg
      minimise: R{"at_fault"}=? [F "done"]
    extra_time:               # over the time that it takes ungated
      minimise: R{"extra_time"}=? [F "done"]

pick:                         # running into someone is as bad as 80 s of waiting
  weights: {at_fault: 80, extra_time: 4}   # the second is a leg's seconds
  # at_most: {extra_time: 0.05}

runtime:
  actions:                    # in this order. Their shares of the asked speed are 1, world.slow and 0
    go: {set: {action: 0}}
    slow: {set: {action: 1}}
    stop: {set: {action: 2}}
  safe_action: stop

simulation:
  at_fault: at_fault
  extra_time: extra_time
  samples: 16000              # legs on which the model's numbers are counted
  validation_legs: 10000      # driven in bulk, on the validation part
  time_limit: 90              # seconds in which a Box2D robot, through the ROS nodes, must confirm the prediction
