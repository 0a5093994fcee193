"""From a TOML file to validated settings and their model."""
