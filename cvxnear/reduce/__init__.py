"""What is done to a model before a method runs: presolve, faces, and guesses at its scales."""
