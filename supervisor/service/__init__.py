"""The running daemon: schedule, solver workers, signals, systemd."""
