"""What people and monitors see: logs, metrics, the status page, reports."""
