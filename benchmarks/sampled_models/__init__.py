"""Semidefinite models of any kind. They are model-written, on synthetic data.

SAMPLES[sample][name](size, seed) builds a problem, as for the field models.
"""

from . import embedded, further_a, further_b, unfiltered

SAMPLES = {
    "Unfiltered": unfiltered.MODELS,
    "Further, A": further_a.MODELS,
    "Further, B": further_b.MODELS,
    "Embedded": embedded.MODELS,
}
