"""The SQLite record of every cycle and every write."""
