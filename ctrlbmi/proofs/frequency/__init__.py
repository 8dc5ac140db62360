"""Stability, norms and margins of systems with true delays.

A system is expanded exactly into quasi-polynomials. The frequency axis is then covered by
intervals: narrow ones by Taylor models, wide ones by bounds that hold for any phases of the delays.
"""
