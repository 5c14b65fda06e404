"""The only source of a status. It sees a model and a candidate, and none of the guessed scales."""
