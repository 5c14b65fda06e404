"""Everything that several test files share. pytest's `pythonpath` makes it importable."""
