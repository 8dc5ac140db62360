"""Plants and designs on disk."""
