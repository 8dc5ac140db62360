"""Finding the model among a file's variables, and what else they say about it."""
