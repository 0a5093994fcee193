"""The adapter to the control system; the only package here that imports asyncua."""
