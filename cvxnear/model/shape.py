"""The shape of model that the specialised methods and checks build on."""

from cvxnear.model.problem import Model


def is_one_cone(model: Model) -> bool:
    """Whether it has one matrix, and no terms but its semidefinite floor and linear constraints."""
    if not len(model.blocks) == len(model.floors) == 1:
        return False
    has_other_terms = len(model.terms) > (1 if model.rows is None else 2)
    return model.terms[model.floors[0].term].function.is_bare_cone and not has_other_terms
