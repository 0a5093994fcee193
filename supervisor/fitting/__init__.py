"""From plant data to a model: `parameters` for a model's constants, `identification` for a step test."""
