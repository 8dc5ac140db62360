"""Ways to write a BMI down: matrix expressions, and the cvxpy reader."""
