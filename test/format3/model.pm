// One leg among people who keep moving, for a robot that brakes, with perfect perception.
// At each look it goes on, slows down or stops, until the next look.
dtmc

const int GO = 0;
const int SLOW = 1;
const int STOP = 2;
const int READY = 3;
const int OVER = 4;

// All of these are measured on the crowd; the study says how.
const double p_slow;            // slowing down is the fastest of the safest actions
const double p_stop;            // stopping is
const double p_never_waiting;   // the share of legs with any contact, if the robot never waits

// What comes of each action, measured for every true class, predicted class and verifier outcome.
// A contact is put down to the last look at which another action would have been safer.
const double ends_go;           // the leg ends: by arriving, or by giving up
const double ends_slow;
const double ends_stop;
const double at_fault_go;       // the leg's first contact at fault
const double at_fault_slow;
const double at_fault_stop;
const double hard_go;           // its first hard one
const double hard_slow;
const double hard_stop;
const double any_go;            // its first of any kind
const double any_slow;
const double any_stop;
const double delay_slow;        // time lost, as a share of the time of a leg
const double delay_stop;
const double stops_stop;        // coming to rest, counted for each 100 m

module ManagedComponents
  z : [0..4] init READY;        // what the robot did last
  looked : bool init false;     // the controller has had its say

  [look] t=1 & !looked & z!=OVER -> (looked'=true);
  [go]   t=1 & looked & action=GO   -> (1-ends_go):(looked'=false)&(z'=GO) + ends_go:(looked'=false)&(z'=OVER);
  [slow] t=1 & looked & action=SLOW -> (1-ends_slow):(looked'=false)&(z'=SLOW) + ends_slow:(looked'=false)&(z'=OVER);
  [stop] t=1 & looked & action=STOP -> (1-ends_stop):(looked'=false)&(z'=STOP) + ends_stop:(looked'=false)&(z'=OVER);
  [rest] t=1 & z=OVER -> true;
endmodule

// As written, each look is drawn afresh. The study's data.context replaces that by what was counted after each action,
// class and outcome: the person who caused a stop is mostly still there after it.
module EnvironmentMonitor
  k : [1..3] init 1;            // the fastest of the safest actions: 1 go, 2 slow, 3 stop

  [monitor] t=2 -> (1-p_slow-p_stop):(k'=1) + p_slow:(k'=2) + p_stop:(k'=3);
endmodule

// The action in each class. Synthesis chooses these for each outcome of the verifiers.
const int when_go;
const int when_slow;
const int when_stop;

module Controller
  action : [0..2] init GO;

  [decide] t=3 & k=1 -> (action'=when_go);
  [decide] t=3 & k=2 -> (action'=when_slow);
  [decide] t=3 & k=3 -> (action'=when_stop);
endmodule

module Turn
  t : [1..3] init 1;

  [look]    true -> (t'=2);
  [monitor] true -> (t'=3);
  [decide]  true -> (t'=1);
endmodule

// Only a leg's first contact of each kind counts, so these three are chances.
rewards "at_fault"
  [go] true : at_fault_go;
  [slow] true : at_fault_slow;
  [stop] true : at_fault_stop;
endrewards

rewards "hard"
  [go] true : hard_go;
  [slow] true : hard_slow;
  [stop] true : hard_stop;
endrewards

rewards "any_contact"
  [go] true : any_go;
  [slow] true : any_slow;
  [stop] true : any_stop;
endrewards

// Any contacts, as a share of those of a robot that never waits.
rewards "any_contact_share"
  [go] true : any_go / p_never_waiting;
  [slow] true : any_slow / p_never_waiting;
  [stop] true : any_stop / p_never_waiting;
endrewards

rewards "extra_time"
  [slow] true : delay_slow;
  [stop] true : delay_stop;
endrewards

rewards "stops"
  [stop] true : stops_stop;
endrewards

label "done" = z=OVER;
