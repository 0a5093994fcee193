"""The model at steady state: solving it, fitting it and optimising it."""
