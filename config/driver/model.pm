// Keeping a driver attentive, with perfect perception. One round of the three turns is 4 s.
// The probabilities, risks and nuisances are those published by Calinescu et al. (IEEE TSE 2024) for SafeSCAD.
dtmc

// The chance that attentiveness moves from one level to another in a round, under the alerts z.
formula from1to2 =
      z=0 ? 0.002 : z=1 ? 0.00025 : z=2 ? 0.0004 : z=3 ? 0.00015
    : z=4 ? 0.00005 : z=5 ? 0 : z=6 ? 0.00001 : 0;
formula from1to3 =
      z=0 ? 0.00025 : z=1 ? 0.0001 : z=2 ? 0.0003 : z=3 ? 0.00001
    : z=4 ? 0 : z=5 ? 0 : z=6 ? 0 : 0;
formula from2to1 =
      z=0 ? 0.012 : z=1 ? 0.05 : z=2 ? 0.035 : z=3 ? 0.06
    : z=4 ? 0.075 : z=5 ? 0.095 : z=6 ? 0.08 : 0.2;
formula from2to3 =
      z=0 ? 0.001 : z=1 ? 0.0001 : z=2 ? 0.0003 : z=3 ? 0.00001
    : z=4 ? 0 : z=5 ? 0 : z=6 ? 0 : 0;
formula from3to1 =
      z=0 ? 0.004 : z=1 ? 0.03 : z=2 ? 0.018 : z=3 ? 0.045
    : z=4 ? 0.08 : z=5 ? 0.15 : z=6 ? 0.10 : 0.175;
formula from3to2 =
      z=0 ? 0.002 : z=1 ? 0.025 : z=2 ? 0.015 : z=3 ? 0.035
    : z=4 ? 0.03 : z=5 ? 0.02 : z=6 ? 0.03 : 0.016;

module ManagedComponents
  z : [0..7] init 0; // the alerts that are on, one bit each

  [alert] t=1 -> (z'=c);
endmodule

module EnvironmentMonitor
  k : [1..3] init 1; // 1 attentive, 2 semi-attentive, 3 inattentive

  [observe] t=2 & k=1 -> (1-from1to2-from1to3):(k'=1) + from1to2:(k'=2) + from1to3:(k'=3);
  [observe] t=2 & k=2 -> from2to1:(k'=1) + (1-from2to1-from2to3):(k'=2) + from2to3:(k'=3);
  [observe] t=2 & k=3 -> from3to1:(k'=1) + from3to2:(k'=2) + (1-from3to1-from3to2):(k'=3);
endmodule

// The alerts to give at each level.
const int x1;
const int x2;
const int x3;

module Controller
  c : [0..7] init 0;

  [choose] t=3 -> (c'= k=1 ? x1 : k=2 ? x2 : x3);
endmodule

module Turn
  t : [1..3] init 1;

  [alert]   true -> (t'=2);
  [observe] true -> (t'=3);
  [choose]  true -> (t'=1);
endmodule

rewards "risk"
  [observe] k>1 : k=2 ? 1 : 4;
endrewards

// Alerts annoy an attentive driver most.
rewards "nuisance"
  [observe] z>0 & k=1 : z=1 ? 6 : z=2 ? 3 : z=3 ? 8 : z=4 ? 10 : z=5 ? 16 : z=6 ? 11 : 20;
  [observe] z>0 & k>1 : z=1 ? 2 : z=2 ? 1 : z=3 ? 3 : z=4 ? 3 : z=5 ? 5 : z=6 ? 4 : 6;
endrewards
