"""What a cycle is told: readings that have passed their checks, and the set-points as the DCS holds them."""
