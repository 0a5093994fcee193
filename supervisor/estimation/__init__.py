"""From readings to a belief about the plant."""
