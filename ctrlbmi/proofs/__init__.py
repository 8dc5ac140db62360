"""The checker: every claim is decided here, on the user's own numbers.

It shares no code with the searches and has no tolerance to tune. A float is taken as the rational
number that it is, and the arithmetic is rational or in balls that enclose the true result. An
answer is True, False, or None for undecided; what is undecided is not claimed.
"""
