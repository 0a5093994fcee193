"""The HTML reports: one module for each command, all built on `supervisor.monitor.document`."""
