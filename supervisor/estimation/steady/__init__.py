"""Steady-state detection, data reconciliation and gross-error detection."""
