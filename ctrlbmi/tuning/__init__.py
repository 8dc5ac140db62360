"""Fixed-order and structured controllers by direct search on the closed loop."""
