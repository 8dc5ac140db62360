"""Global methods, which prove a bound over a box by branch and bound."""
