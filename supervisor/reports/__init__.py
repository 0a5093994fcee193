"""Each command's results as sentences, tables and HTML."""
