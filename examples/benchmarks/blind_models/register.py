"""The register of these models."""

from functools import partial

from field_models import common

MODELS = {}
model = partial(common.model, into=MODELS)
