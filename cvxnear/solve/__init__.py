"""From a Model to a Result, on plain arrays. Every door calls `driver.solve`."""
