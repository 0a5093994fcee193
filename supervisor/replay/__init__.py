"""The real cycle, run over a historian's export."""
