"""Dynamic optimisation on a collocated model, and its parametric sensitivities."""
