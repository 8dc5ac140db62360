"""Stability and gain on a box of real parameters, by Bernstein coefficients.

For a parameter that enters with rank one, those of the characteristic polynomial are its values at
the vertices. Frequency is one more variable of the polynomials, so no grid is involved.
"""
