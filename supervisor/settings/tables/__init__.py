"""One module for each TOML table. A table checks its own keys; `settings.checks` has the rules that span tables."""
