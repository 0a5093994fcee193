"""Ways to choose the next set-points, behind one interface."""
