"""From a model to a result: choose a method, run it, and hand on if it stalls."""
