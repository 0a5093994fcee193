"""What watches the running daemon: logs, metrics and the status page."""
