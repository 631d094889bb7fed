"""A Box2D robot among recorded people. It can contradict the bulk engines, because it shares no code with them."""
