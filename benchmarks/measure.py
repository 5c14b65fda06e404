"""Clocks, and child processes that can be stopped in the middle of a solve."""

import multiprocessing
import os
import signal
import time
from contextlib import contextmanager
from pathlib import Path

import families
import numpy as np


def preload(module):
    """Have the process from which children are forked import a module of this folder, once.

    Otherwise each child would spend longer on imports than on most solves.
    """
    folders = [os.environ.get("PYTHONPATH"), str(Path(__file__).parent)]
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, folders))  # it ignores our sys.path
    multiprocessing.set_forkserver_preload([module])


def in_child(function, *arguments):
    """function(*arguments) in a fresh process; None if a `deadline` ended that process."""
    context = multiprocessing.get_context("forkserver")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_send_result, args=(sender, function, arguments))
    child.start()
    sender.close()
    try:
        result = receiver.recv()
    except EOFError:
        child.join()
        if child.exitcode != -signal.SIGALRM:
            raise ChildProcessError(f"{function.__name__} ended with {child.exitcode}") from None
        result = None
    finally:
        child.kill()
        child.join()
        receiver.close()
    if isinstance(result, Exception):
        raise result
    return result


def _send_result(pipe, function, arguments):
    try:
        pipe.send(function(*arguments))
    except Exception as error:
        pipe.send(error)


@contextmanager
def deadline(seconds):
    """End this process if the block lasts longer, even inside compiled code. For `in_child`."""
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def stopwatch(call, *arguments, **keywords):
    """The seconds that the call takes."""
    started = time.perf_counter()
    call(*arguments, **keywords)
    return time.perf_counter() - started


def settle():
    """Wait for BLAS's threads, which spin after a call and would slow the next library's."""
    time.sleep(0.2)


def best_seconds(call, patience):
    """The least time of up to 20 calls. No call starts once they have taken `patience` seconds."""
    if patience:
        settle()
    times = [stopwatch(call)]
    while len(times) < 20 and sum(times) < patience:
        times.append(stopwatch(call))
    return min(times)


def warm_up(solver):
    """Solve a tiny problem, so that a fresh process has loaded the solver before it is timed."""
    families.random(5, 0)().solve(solver=solver)


def geometric_mean(ratios):
    return float(np.exp(np.mean(np.log(ratios))))
