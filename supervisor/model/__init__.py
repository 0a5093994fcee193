"""The Model builder, its checks and its compiled form."""
