"""The soak: memory over long runs, a very large file, and kills. It prints a Markdown table.

./run python benchmarks/soak.py [PART ...] [--scale SHARE] [--seed N]

The exit status is 1 if any part fails.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import kills
from tables import header, line

ALLOWED_GROWTH = 0.1


def on_two_ranks(*arguments):
    command = kills.command(2, "-m", "mpi4py", Path(__file__).with_name("loads.py"), *arguments)
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def memory(what, load, count):
    """The rank that grew most, from a twentieth of the way to its largest size after that."""
    before, after = max(on_two_ranks(load, count), key=lambda sizes: sizes[1] / sizes[0])
    growth = after / before - 1
    text = f"{before / 2**20:.0f} to {after / 2**20:.0f} MiB ({100 * growth:+.1f} %)"
    return f"{count:,} {what}", text, growth < ALLOWED_GROWTH


def meshes(scale, *_):
    yield memory("problems on new meshes", "meshes", round(1000 * scale))


def solves(scale, *_):
    yield memory("bases and solves on one mesh", "solves", round(100 * scale))


def newton(scale, *_):
    for space, count in (("coarse", 10_000), ("fine", 1000)):
        yield memory(f"steps by Newton's method, {space} grid", space, round(count * scale))


def array(scale, folder, _):
    size, equal = on_two_ranks("array", round(3 * 2**30 * scale), folder / "large.h5")
    yield f"A stored array of {size / 2**30:.3g} GiB", "equal" if equal else "different", equal


def killed(scale, folder, seed):
    yield from kills.soak(round(100 * scale), folder, seed)


PARTS = {"meshes": meshes, "solves": solves, "newton": newton, "array": array, "kills": killed}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
    parser.add_argument("--scale", type=float, default=1.0, help="the share of each part to do")
    parser.add_argument("--seed", type=int, default=0, help="for the kills")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)}")
    # There may be more ranks than cores. These make a rank of MPICH sleep while it waits.
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "200")
    os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
    header("Load", "Result", "Passed")
    failed = False
    for name in given.parts or PARTS:
        with tempfile.TemporaryDirectory() as folder:
            for load, result, passed in PARTS[name](given.scale, Path(folder), given.seed):
                line(load, result, "yes" if passed else "NO")
                failed |= not passed
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
