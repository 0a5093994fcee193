"""Readings in, decision out: the mode table and the guard. No socket, clock or database."""
