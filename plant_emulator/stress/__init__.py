"""Rehearsals against many plants that differ from the model: a Monte Carlo study of the closed loop."""
