// A shuttle passes a crossing, with perfect perception: the controller here reads the true class k.
// It looks at the crossing from three zones, and each time drives on, slows down, or stops until an operator clears it.
dtmc

const double p_blocked = 0.2;  // CHANGE: someone stands on the crossing
const double p_too_late = 0.3; // they do not step aside for a slow shuttle

// Turn 1. CHANGE: the states of your system, and what the controller's choice does to them.
module Shuttle
  zone : [0..2] init 0;  // 0 far, 1 middle, 2 near
  phase : [0..3] init 0; // 0 about to look, 1 has looked, 2 through, 3 has hit someone

  [look]  t=1 & phase=0                             -> (phase'=1);
  [drive] t=1 & phase=1 & action<2 & zone<2         -> (phase'=0) & (zone'=zone+1);
  [drive] t=1 & phase=1 & action<2 & zone=2 & k=1   -> (phase'=2);
  [drive] t=1 & phase=1 & action=0 & zone=2 & k=2   -> (phase'=3);
  [drive] t=1 & phase=1 & action=1 & zone=2 & k=2   -> p_too_late:(phase'=3) + (1-p_too_late):(phase'=2);
  [stop]  t=1 & phase=1 & action=2                  -> (phase'=2);
  [rest]  t=1 & phase>=2                            -> true;
endmodule

// Turn 2. The first look draws the class. The later ones keep it, so they are repeated looks at one scene.
module EnvironmentMonitor
  k : [1..2] init 1; // 1 clear, 2 blocked

  [monitor] t=2 & zone=0 -> (1-p_blocked):(k'=1) + p_blocked:(k'=2);
  [monitor] t=2 & zone>0 -> true;
endmodule

// Turn 3. `model.choices` in study.yaml gives x a copy for each zone and class.
const int x;

module Controller
  action : [0..2] init 0; // 0 go, 1 slow, 2 stop

  [decide] t=3 -> (action'=x);
endmodule

module Turn
  t : [1..3] init 1;

  [look]    true -> (t'=2);
  [monitor] true -> (t'=3);
  [decide]  true -> (t'=1);
endmodule

// Seconds. A stop from further away is gentler, and the operator is there sooner.
rewards "time"
  [drive] action=0 : 2;
  [drive] action=1 : 5;
  [stop]  true     : 16 + 2*zone;
endrewards

label "hit" = phase=3;
label "done" = phase>=2;
