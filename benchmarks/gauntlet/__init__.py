"""The gauntlet: plants that differ from their models, each in six scenarios. docs/figures.md has the results."""
