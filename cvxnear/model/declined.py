"""How a reader or a method says that a model is not for it."""


class Declined(Exception):
    """No native route understands the model. The message names the term or constraint."""
