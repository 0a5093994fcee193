"""What the supervisor earned, estimated from the journal."""
