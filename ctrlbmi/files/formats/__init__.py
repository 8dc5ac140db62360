"""One reader for each kind of file. They list variables, and read each only when asked."""
