"""The command governor, which stands between a steady-state strategy and the guard."""
