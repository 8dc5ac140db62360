"""The check of D-G scalings over intervals of frequency, for one box of an uncertain system.

`forms` states the loop exactly, `expansion` encloses its response on an interval, and `inequality`
proves that given scalings hold there. `balls` bounds every rounding error, and `bases`
keeps them small. Where floats still fall short, `precise` takes the place of `expansion`.
"""
