"""Where forecasts come from: a `timetable`, a `file` or an `array` tag. `feed` gives a cycle all of them.

Times here are seconds since 1970, or in a rehearsal since the scenario's start. The caller says what time it is.
"""
