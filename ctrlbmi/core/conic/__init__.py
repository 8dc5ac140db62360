"""Convex conic problems: their cones, scaling, solvers and certificates."""
