"""Sequential quadratic programming on a norm, with exact Hessians, for many starts at once."""
