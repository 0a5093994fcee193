"""Gains, lags and dead times from a step test."""
