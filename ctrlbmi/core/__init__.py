"""Bilinear matrix inequalities and their solvers. Nothing here knows of plants."""
