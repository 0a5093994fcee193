"""Many steady states at once, one for each scenario of the disturbances."""
