"""Online: a model, a trial space, a method and a time formulation."""
