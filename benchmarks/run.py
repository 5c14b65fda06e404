"""Measure every table of docs/performance.md, and write it there. Run it on idle cores."""

import argparse
import os
import platform
import re
import sys
import time
import traceback
from importlib.metadata import version
from pathlib import Path

import families
from ablation import ablation
from batch import batches
from consumers import consumers
from everyday_calls import everyday
from field_race import field, samples, variants
from measure import preload
from on_gpu import gpu
from page import write_section
from peers import peers, r_versions
from repairs import REAL, repairs, routing, warm
from specialists import specialists
from zeros_kept import sparse

ROOT = Path(__file__).resolve().parents[1]
PAGE = ROOT / "docs" / "performance.md"
DATA = ROOT.parent / "shared" / "data" / "matrices"  # where the tests look too
LIBRARIES = ("NumPy", "SciPy", "CVXPY", "SCS", "Clarabel")

# A section takes the command's settings, and yields lines of Markdown.
ON_THE_PAGE = families.by_name(
    repairs,
    peers,
    samples,
    field,
    variants,
    everyday,
    specialists,
    warm,
    routing,
    batches,
    sparse,
    ablation,
)
SECTIONS = ON_THE_PAGE | families.by_name(consumers, gpu)  # whose tables are for other pages


def describe_setup():
    """The processor and the versions, as a phrase."""
    cpuinfo = Path("/proc/cpuinfo")
    model = cpuinfo.exists() and re.search(r"model name\s*: (.*)", cpuinfo.read_text())
    processor = model[1] if model else platform.machine()
    versions = [f"Python {platform.python_version()}"]
    versions += [f"{name} {version(name)}" for name in LIBRARIES]
    if r_versions():
        versions.append(r_versions())
    return f"{os.cpu_count()} cores ({processor}), with {', '.join(versions)}"


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}")
    parser.add_argument("--data", type=Path, help=f"a folder with {', '.join(REAL)} as .npz")
    parser.add_argument("--limit", type=float, default=6, help="seconds for each run of a peer")
    parser.add_argument("--page", type=Path, help="write into this copy of the page instead")
    parser.add_argument(
        "--quick", action="store_true", help="tiny sizes, to see that it runs; the page is kept"
    )
    settings = parser.parse_args()
    unknown = set(settings.sections) - set(SECTIONS)
    if unknown:
        parser.error(f"unknown sections: {', '.join(unknown)}")
    if not settings.quick:
        settings.page = settings.page or PAGE
        settings.data = settings.data or (DATA if DATA.exists() else None)
    return settings


def run_section(name, settings, setup):
    """Print the section's lines as they come, and write them into the page when all have."""
    lines = []
    for line in SECTIONS[name](settings):
        print(line, flush=True)
        lines.append(line)
    if settings.page and name in ON_THE_PAGE:
        write_section(settings.page, name, lines, setup)


def main():
    settings = parse_arguments()
    preload(Path(__file__).stem)
    setup = describe_setup()
    print(setup)
    failed = []
    for name in settings.sections or ON_THE_PAGE:
        print(f"\n## {name}\n", flush=True)
        started = time.perf_counter()
        try:
            run_section(name, settings, setup)
        except Exception:  # the other sections are still worth measuring
            traceback.print_exc()
            failed.append(name)
        print(f"\n({time.perf_counter() - started:.0f} s)")
    if failed:
        sys.exit(f"These sections failed, and keep their old figures: {', '.join(failed)}")


if __name__ == "__main__":
    main()
