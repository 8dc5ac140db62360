"""The ``ctrlbmi`` command."""
