"""Historians' exports, as people really have them.

`columns.read_columns` gives named columns as arrays, and needs no model. `reader.read` streams any number of samples.

One rule holds throughout: every sheet, column and row is either used, or listed as skipped with the reason. What is
skipped is still looked at. If it could change the meaning of what is used, the file is refused, and the message names
the setting that settles it.
"""
