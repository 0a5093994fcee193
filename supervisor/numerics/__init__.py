"""Steady states, trajectories, sensitivities and QPs; the only package that names a solver."""
