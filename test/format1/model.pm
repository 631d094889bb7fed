// One leg of the mobile robot's journey, with perfect perception.
dtmc

const double p_agent = 0.8; // another agent is nearby
const double t_wait = 5;

// Measured in the simulation.
const double p_course;      // a nearby agent is on a collision course
const double t_free;        // seconds for a leg without contact
const double t_collision;   // seconds for a leg with one

// Driving alone and driving past an agent are different states. Were they one, a k left over from before a wait
// would count as a collision with an agent that is no longer there.
module ManagedComponents
  // 0 looking, 1 agent seen, 2 decided, 3 driving alone, 4 driving past the agent, 5 arrived
  z : [0..5] init 0;

  [look]    t=1 & z=0         -> p_agent:(z'=1) + (1-p_agent):(z'=3);
  [assess]  t=1 & z=1         -> (z'=2);
  [pause]   t=1 & z=2 & wait  -> (z'=0);
  [set_off] t=1 & z=2 & !wait -> (z'=4);
  [arrive]  t=1 & (z=3 | z=4) -> (z'=5);
  [rest]    t=1 & z=5         -> true;
endmodule

module EnvironmentMonitor
  k : [1..2] init 1; // 1 clear, 2 collision course

  [monitor] t=2 -> (1-p_course):(k'=1) + p_course:(k'=2);
endmodule

// The probability of waiting in each class.
const double x1;
const double x2;

module Controller
  wait : bool init false;

  [decide] t=3 & k=1 -> x1:(wait'=true) + (1-x1):(wait'=false);
  [decide] t=3 & k=2 -> x2:(wait'=true) + (1-x2):(wait'=false);
endmodule

module Turn
  t : [1..3] init 1;

  [assess]  true -> (t'=2);
  [monitor] true -> (t'=3);
  [decide]  true -> (t'=1);
endmodule

formula colliding = z=4 & k=2;

rewards "time"
  [pause]  true       : t_wait;
  [arrive] !colliding : t_free;
  [arrive] colliding  : t_collision;
endrewards

label "collision" = colliding;
label "done" = z=5;
