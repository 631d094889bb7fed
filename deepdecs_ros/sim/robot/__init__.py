"""A Box2D robot among recorded people. It can contradict the rollouts, because it shares no code with them."""
