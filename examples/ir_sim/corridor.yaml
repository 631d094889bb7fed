# ir-sim's world: a corridor 3 m wide, with a doorway of 1.3 m. corridor.py adds the robot and the people.
world:
  width: 18
  height: 5
  offset: [-3, -2.5]
  step_time: 0.1
  collision_mode: unobstructed  # a contact is counted, and stops nobody

obstacle:
  - shape: {name: linestring, vertices: [[-3, 1.5], [15, 1.5]]}
    state: [0, 0, 0]
  - shape: {name: linestring, vertices: [[-3, -1.5], [15, -1.5]]}
    state: [0, 0, 0]
  - shape: {name: linestring, vertices: [[8, 1.5], [8, 0.65]]}
    state: [0, 0, 0]
  - shape: {name: linestring, vertices: [[8, -1.5], [8, -0.65]]}
    state: [0, 0, 0]
