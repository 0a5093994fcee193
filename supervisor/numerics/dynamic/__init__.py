"""The model in time: its closed loops, collocation and simulation."""
