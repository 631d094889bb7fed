// One leg among people who keep moving, with perfect perception.
// At each look the robot drives on or waits until the next look.
dtmc

// All of these are measured on the crowd; the study says how.
const double p_course;       // driving on would end in contact
const double p_arrive;       // a look's driving ends the leg
const double p_give_up;      // a look's waiting uses up the robot's patience
const double wait_share;     // the time of one wait, as a share of the time of a leg

// The chance of a contact while driving, for each way of passing a look. Each is measured for every true class,
// predicted class and verifier outcome.
const double p_hit_driving;
const double p_hit_setting_off;
const double p_hit_stopping;
const double p_hit_waiting;  // only by moving off on giving up

const int READY = 0;
const int DROVE = 1;
const int WAITED = 2;
const int OVER = 3;

formula p_hit_going = touched ? 1 : z=DROVE ? p_hit_driving : p_hit_setting_off;
formula p_hit_halting = touched ? 1 : z=DROVE ? p_hit_stopping : p_hit_waiting;

module ManagedComponents
  z : [0..3] init READY;     // what the robot did last
  touched : bool init false; // it has touched someone while driving this leg
  looked : bool init false;  // the controller has had its say

  [look]  t=1 & !looked & z!=OVER -> (looked'=true);
  [drive] t=1 & looked & go=1 ->
      (1-p_arrive) * (1-p_hit_going) : (looked'=false) & (z'=DROVE)
    + (1-p_arrive) * p_hit_going     : (looked'=false) & (z'=DROVE) & (touched'=true)
    + p_arrive * (1-p_hit_going)     : (looked'=false) & (z'=OVER)
    + p_arrive * p_hit_going         : (looked'=false) & (z'=OVER) & (touched'=true);
  [pause] t=1 & looked & go=0 ->
      (1-p_give_up) * (1-p_hit_halting) : (looked'=false) & (z'=WAITED)
    + (1-p_give_up) * p_hit_halting     : (looked'=false) & (z'=WAITED) & (touched'=true)
    + p_give_up * (1-p_hit_halting)     : (looked'=false) & (z'=OVER)
    + p_give_up * p_hit_halting         : (looked'=false) & (z'=OVER) & (touched'=true);
  [rest]  t=1 & z=OVER -> true;
endmodule

// As written, each look is drawn afresh. The study's data.context replaces that by what was counted after each move,
// class and outcome: the person who caused a wait is mostly still there after it.
module EnvironmentMonitor
  k : [1..2] init 1; // 1 clear, 2 collision course

  [monitor] t=2 -> (1-p_course):(k'=1) + p_course:(k'=2);
endmodule

// Whether to go in each class. Synthesis chooses these for each outcome of the verifiers.
const int go_clear;
const int go_course;

module Controller
  go : [0..1] init 0;

  [decide] t=3 & k=1 -> (go'=go_clear);
  [decide] t=3 & k=2 -> (go'=go_course);
endmodule

module Turn
  t : [1..3] init 1;

  [look]    true -> (t'=2);
  [monitor] true -> (t'=3);
  [decide]  true -> (t'=1);
endmodule

rewards "extra_time"
  [pause] true : wait_share;
endrewards

label "contact" = touched;
label "done" = z=OVER;
