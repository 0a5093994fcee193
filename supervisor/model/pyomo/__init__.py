"""`Model.from_pyomo`. This is the only importer of Pyomo, and is itself imported only by that call."""
