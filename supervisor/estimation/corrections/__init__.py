"""What may be wrong with the model, and how much of that the filter has found."""
