"""What `help` says about each solver."""

from cvxnear.model.options import COMMON, RULES, Options
from cvxnear.runtime.text import text_table

SUMMARIES = {
    "AUTO": "Chooses the fastest method for the model, and changes it if it stalls.",
    "PADM": "The proximal alternating direction method. It takes every model that is recognised.",
    "NEWTON": "Newton's method on the dual, for one cone without elementwise weights.",
    "INTERIOR": "An interior-point method, for small models however badly conditioned.",
    "AMA": "The alternating minimisation algorithm, for a strongly convex objective.",
    "PAMA": "The proximal form of AMA, for a strongly convex objective.",
    "PROCRUSTES": "Works on a factor of the matrix, for a fixed diagonal and any weights.",
}
MEANINGS = {
    "eps": f"the largest relative residual allowed; by default {Options.eps:g}",
    "max_iters": "the most iterations, of all attempts and parts together",
    "time_limit_secs": "the most seconds",
    "fallback": "False raises an error instead of changing to another solver",
    "verify": "True checks the answer independently",
    "max_memory_gb": "a model that needs more is refused; by default the machine's memory",
    "progress": "whether to show a bar; by default only on a terminal",
    "beta": "a fixed penalty, instead of an adaptive one",
    "r": f"selects the iteration as the paper prints it; {RULES['r'][1]}",
    "s": "the other proximal parameter of that iteration",
    "accelerate": "False runs the bare iteration",
    "step": f"the dual step; {RULES['step'][1]}",
    "theta": f"the dual relaxation; {RULES['theta'][1]}",
}
PAGE = """{summary}

Pass it to `Problem.solve`, with any of these options or those of SCS. The report is in
`problem.solver_stats.extra_stats`, and `cvxnear.explain` tells the route without solving.

{options}

Examples
--------
>>> C = np.array([[1, 1, 0], [1, 1, 1], [0, 1, 1]])
>>> X = cp.Variable((3, 3), PSD=True)
>>> problem = cp.Problem(cp.Minimize(cp.sum_squares(X - C)), [cp.diag(X) == 1])
>>> print(round(problem.solve(solver=cvxnear.{name}, eps=1e-8), 4))
0.2786
"""


def manual(name: str, own_options: tuple[str, ...]) -> str:
    options = text_table([(option, MEANINGS[option]) for option in COMMON + own_options])
    return PAGE.format(name=name, summary=SUMMARIES[name], options="\n".join(options))
