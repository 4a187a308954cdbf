"""The public functions: they check, call and raise."""
