"""Off-line studies: what to control, and how near the limits to run."""
