// One leg among people who keep moving, for a mobile robot with perfect perception.
// At each look it goes on, slows down or stops, until the next look.
dtmc

const int GO = 0;
const int SLOW = 1;
const int STOP = 2;

const int LOW = 0;              // the speed last sent to the drive is no more than the slow one
const int HIGH = 1;

// Few recordings hold people who stand, so each of two side branches takes one look at such people, from rest.
// They are too rare to change a leg's values, and their own rewards make up for that.
const double RARE = 1e-6;
const int BESIDE = 0;           // two leave room to pass between them
const int AHEAD = 1;            // one almost touches the robot
const int READY = 2;
const int UNDER_WAY = 3;
const int YIELDED = 4;          // it has slowed down or stopped on this leg, so someone is likely to be near
const int OVER = 5;
const int START = 6;

// All of these are measured on the crowd; the study says how.
const double p_slow;            // slowing down is the fastest action that runs into nobody
const double p_stop;            // stopping is
const double p_ungated;         // the share of legs with any contact, ungated

// What comes of each action, measured for every true class, predicted class and verifier outcome.
const double speeds_up;         // going on leads from a low speed to a high one
const double stays_fast;        // and the free-space layer lets it stay there
// A contact at fault is put down to the last look at which another action would have prevented it.
const double at_fault_go_low;   // the leg's first contact at fault
const double at_fault_go_high;
const double at_fault_slow;
const double at_fault_stop;
const double avoidable_go_low;  // its first with someone who had been there for long enough to stop for
const double avoidable_go_high;
const double avoidable_slow;
const double avoidable_stop;
const double hard_go_low;       // its first hard one
const double hard_go_high;
const double hard_slow;
const double hard_stop;
const double any_go_low;        // its first of any kind, which is put down to the look at which it happens
const double any_go_high;
const double any_slow;
const double any_stop;
const double delay_go;          // time lost, as a share of a leg's. The free-space layer may hold it back
const double delay_slow_low;
const double delay_slow_high;
const double delay_stop_low;
const double delay_stop_high;
const double stops_go;          // coming to rest, counted for each 100 m

// These are measured at each speed alone.
const double ends_go_low;       // the leg ends: by the share of it that a look drives, or by giving up
const double ends_go_high;
const double ends_slow_low;
const double ends_slow_high;
const double ends_stop_low;
const double ends_stop_high;
const double stops_stop_low;
const double stops_stop_high;

formula at_fault_go = speed=LOW ? at_fault_go_low : at_fault_go_high;
formula avoidable_go = speed=LOW ? avoidable_go_low : avoidable_go_high;
formula hard_go = speed=LOW ? hard_go_low : hard_go_high;
formula any_go = speed=LOW ? any_go_low : any_go_high;
formula ends_go = speed=LOW ? ends_go_low : ends_go_high;
formula ends_slow = speed=LOW ? ends_slow_low : ends_slow_high;
formula ends_stop = speed=LOW ? ends_stop_low : ends_stop_high;
formula delay_slow = speed=LOW ? delay_slow_low : delay_slow_high;
formula delay_stop = speed=LOW ? delay_stop_low : delay_stop_high;
formula stops_stop = speed=LOW ? stops_stop_low : stops_stop_high;
formula p_high = speed=LOW ? speeds_up : stays_fast;
formula on_leg = t=1 & looked & phase>=READY;

module ManagedComponents
  phase : [0..6] init START;
  speed : [0..1] init LOW;
  looked : bool init false;     // the controller has had its say

  [start]  t=1 & phase=START -> RARE:(phase'=BESIDE) + RARE:(phase'=AHEAD) + (1-2*RARE):(phase'=READY);
  [look]   t=1 & !looked & phase<OVER -> (looked'=true);
  [beside] t=1 & looked & phase=BESIDE -> (looked'=false)&(phase'=OVER);
  [ahead]  t=1 & looked & phase=AHEAD -> (looked'=false)&(phase'=OVER);
  [go]     on_leg & action=GO ->
      (1-ends_go)*p_high:(looked'=false)&(phase'=max(phase,UNDER_WAY))&(speed'=HIGH)
    + (1-ends_go)*(1-p_high):(looked'=false)&(phase'=max(phase,UNDER_WAY))&(speed'=LOW)
    + ends_go:(looked'=false)&(phase'=OVER)&(speed'=LOW);
  [slow]   on_leg & action=SLOW ->
      (1-ends_slow):(looked'=false)&(phase'=YIELDED)&(speed'=LOW) + ends_slow:(looked'=false)&(phase'=OVER)&(speed'=LOW);
  [stop]   on_leg & action=STOP ->
      (1-ends_stop):(looked'=false)&(phase'=YIELDED)&(speed'=LOW) + ends_stop:(looked'=false)&(phase'=OVER)&(speed'=LOW);
  [rest]   t=1 & phase=OVER -> true;
endmodule

// As written, each look is drawn afresh. The study's data.context replaces that by what was counted in each phase and at
// each speed, after each class and outcome: the person who caused a stop is mostly still there after it.
module EnvironmentMonitor
  k : [1..3] init 1;            // the fastest action that runs into nobody: 1 go, 2 slow, 3 stop

  [monitor] t=2 -> (1-p_slow-p_stop):(k'=1) + p_slow:(k'=2) + p_stop:(k'=3);
endmodule

// The action in each class. Synthesis chooses these for each speed and each outcome of the verifiers.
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

// Only a leg's first contact of each kind counts, so these four are probabilities.
rewards "at_fault"
  [go] true : at_fault_go;
  [slow] true : at_fault_slow;
  [stop] true : at_fault_stop;
endrewards

rewards "avoidable"
  [go] true : avoidable_go;
  [slow] true : avoidable_slow;
  [stop] true : avoidable_stop;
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

// Any contacts, as a share of those of an ungated robot.
rewards "any_contact_share"
  [go] true : any_go / p_ungated;
  [slow] true : any_slow / p_ungated;
  [stop] true : any_stop / p_ungated;
endrewards

rewards "extra_time"
  [go] true : delay_go;
  [slow] true : delay_slow;
  [stop] true : delay_stop;
endrewards

rewards "stops"
  [go] true : stops_go;
  [stop] true : stops_stop;
endrewards

// The probability of waiting for people who stand and leave room, and of moving towards one who leaves none.
rewards "stranded"
  [beside] action=STOP : 1/RARE;
endrewards

rewards "creeping"
  [ahead] action!=STOP : 1/RARE;
endrewards

label "done" = phase=OVER;
