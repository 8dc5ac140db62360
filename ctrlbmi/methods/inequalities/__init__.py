"""Methods that solve LMIs and BMIs."""
