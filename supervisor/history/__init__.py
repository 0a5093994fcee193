"""What happened: the journal, historian files, replay, benefit."""
