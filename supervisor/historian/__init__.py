"""Historians' exports, as people really have them. `reader.read` is the way in."""
