// One part on a conveyor, with perfect perception: the controller here reads the true class k.
// The toolkit rewrites it to read the network's prediction and the verifiers instead.
// Keep the four modules and the turns t; change the rest to your own system.
dtmc

const double p_faulty;       // CHANGE: given or measured in study.yaml
const double t_belt = 2;     // seconds to pass a part on
const double t_inspect = 30; // seconds to inspect it by hand

// Turn 1. CHANGE: the states of your system, and what the controller's choice does to them.
module ManagedComponents
  z : [0..3] init 0; // 0 arriving, 1 at the gauge, 2 shipped unseen, 3 inspected

  [arrive]  t=1 & z=0            -> (z'=1);
  [ship]    t=1 & z=1 & !inspect -> (z'=2);
  [divert]  t=1 & z=1 & inspect  -> (z'=3);
  [rest]    t=1 & z>=2           -> true;
endmodule

// Turn 2. CHANGE: one value of k for each class in study.yaml, in the same order.
module EnvironmentMonitor
  k : [1..2] init 1; // 1 good, 2 faulty

  [monitor] t=2 -> (1-p_faulty):(k'=1) + p_faulty:(k'=2);
endmodule

// Constants with no value are what the search chooses: here, the probability of inspecting each class.
const double x_good;
const double x_faulty;

// Turn 3. CHANGE: your control variables, which the actions in study.yaml set.
module Controller
  inspect : bool init false;

  [decide] t=3 & k=1 -> x_good:(inspect'=true) + (1-x_good):(inspect'=false);
  [decide] t=3 & k=2 -> x_faulty:(inspect'=true) + (1-x_faulty):(inspect'=false);
endmodule

// The action that hands over to the monitor sets t to 2.
module Turn
  t : [1..3] init 1;

  [arrive]  true -> (t'=2);
  [monitor] true -> (t'=3);
  [decide]  true -> (t'=1);
endmodule

rewards "time"
  [ship]   true : t_belt;
  [divert] true : t_inspect;
endrewards

label "escaped" = z=2 & k=2;
label "done" = z>=2;
