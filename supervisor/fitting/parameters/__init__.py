"""The constants of a model, fitted to records of the plant."""
