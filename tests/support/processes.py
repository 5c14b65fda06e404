"""Programs that need an interpreter of their own."""

import subprocess
import sys


def run_python(code, *arguments, check=True, **settings):
    """The finished process, with its output as text. `settings` go to `subprocess.run`."""
    command = [sys.executable, "-c", code, *arguments]
    ran = subprocess.run(command, capture_output=True, text=True, timeout=300, **settings)
    assert not (check and ran.returncode), ran.stderr
    return ran
