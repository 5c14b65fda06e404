"""The algorithms. `base.Method` says what each one supplies."""
