"""Newton's method, LU factors, QPs and NLPs. They know nothing of a configuration."""
