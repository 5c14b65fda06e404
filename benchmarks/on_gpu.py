"""One-call repairs of CUDA tensors, in eigendecompositions of their own input on that device."""

from functools import partial

import families
import numpy as np
from measure import best_seconds
from page import header, row

from cvxnear import nearest_correlation

CASES = (1, 4000), (1, 10_000), (10_000, 30)  # how many matrices, and their order
QUICK_CASES = (1, 50), (20, 30)
LEAST_WEIGHT = 0.2


def gpu(settings):
    """Needs torch and a GPU. With --quick, the CPU will do to see that it runs."""
    try:
        import torch
    except ImportError:
        yield "Not timed: torch is not installed."
        return
    device = "cuda" if torch.cuda.is_available() else "cpu"
    if device == "cpu" and not settings.quick:
        yield "Not timed: there is no CUDA device."
        return

    def seconds(call):
        def finished():
            call()
            if device == "cuda":
                torch.cuda.synchronize()

        finished()  # the first call loads kernels and reserves memory
        return best_seconds(finished, 0 if settings.quick else 2)

    yield f"On {torch.cuda.get_device_name() if device == 'cuda' else 'the CPU'}.\n"
    yield header("Matrices", "n", "Weights", "Seconds", "Units", "Units of the backward pass")
    rng = np.random.default_rng(0)
    for count, n in QUICK_CASES if settings.quick else CASES:
        stack = np.array([families.random_matrix(n, rng) for _ in range(count)])
        C = torch.tensor(stack, device=device, requires_grad=True)
        H = torch.tensor(abs(families.random_matrix(n, rng)) + LEAST_WEIGHT, device=device)
        unit = seconds(partial(torch.linalg.eigh, C.detach()))
        for name, weights in ("none", None), ("elementwise", H):
            forward = seconds(partial(nearest_correlation, C.detach(), weights))
            loss = nearest_correlation(C, weights).square().sum()
            backward = seconds(partial(torch.autograd.grad, loss, C, retain_graph=True))
            units = f"{forward / unit:.1f}", f"{backward / unit:.1f}"
            yield row(count, n, name, f"{forward:.2g}", *units)
