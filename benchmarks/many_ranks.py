"""A rank's memory and messages as the ranks multiply. They may outnumber the cores.

MPICH is made to send everything over TCP, so that Linux counts it, whichever library sent it.

    ./run python benchmarks/many_ranks.py [RANKS ...]
"""

import json
import os
import shutil
import socket
import struct
import subprocess
import sys
import warnings
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import numpy as np
from cases import CASES, STEP, make_problem
from measure import peak_gigabytes
from tables import header, line

import msfem_dolfinx as msfem

OVER_TCP = {"MPIR_CVAR_NOLOCAL": "1", "MPIR_CVAR_CH4_NETMOD": "ofi"}
OVER_TCP |= {"FI_PROVIDER": "tcp", "FI_TCP_IFACE": "lo"}
# A rank that waits must sleep, as there may be more of them than cores.
OVER_TCP |= {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1", "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}
OVER_TCP |= {"MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "20"}
CASE, STEPS = CASES["large"]._replace(cells=(512, 512), coarse=(16, 16)), 20
# Where `struct tcp_info` has the bytes and the segments of data that came in.
BYTES, SEGMENTS = 128, 152


def received():
    counts = np.zeros(2)
    sockets = [path for path in Path("/proc/self/fd").iterdir() if path.is_socket()]
    for number in (int(path.name) for path in sockets):
        with suppress(OSError), socket.fromfd(number, socket.AF_INET, socket.SOCK_STREAM) as own:
            info = own.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 256)
            counts += struct.unpack_from("Q", info, BYTES) + struct.unpack_from("I", info, SEGMENTS)
    return counts


def run(case):
    problem, _ = make_problem(case)
    start, marks = received(), []
    basis = case.basis(problem)
    built = received()
    solution = msfem.solve(
        problem,
        basis,
        step=STEP,
        end=STEPS * STEP,
        scheme="etd",
        reports=1,
        watch=lambda _: marks.append(received()),
    )
    step = np.median(np.diff(marks, axis=0), axis=0)
    figures = np.max(problem.comm.allgather([(built - start)[0], *step]), axis=0)
    return [*figures, problem.comm.allreduce(abs(solution.values).sum())]


def on_each_rank():
    warnings.simplefilter("ignore", msfem.AccuracyWarning)
    before = peak_gigabytes()
    figures = run(CASE)
    memory = peak_gigabytes() - before
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps([memory, *figures]))


def main(counts):
    header("Ranks", "Memory, GB", "Offline, MB", "A step, kB", "Its segments", "Change in u")
    first = None
    for ranks in counts:
        command = [shutil.which("mpirun"), "-n", str(ranks), sys.executable, __file__, "rank"]
        done = subprocess.run(
            command, stdout=subprocess.PIPE, check=True, env=os.environ | OVER_TCP
        )
        memory, offline, step, segments, size = json.loads(done.stdout.splitlines()[-1])
        first = first or size
        figures = memory, offline / 1e6, step / 1e3, segments
        line(ranks, *(f"{figure:.3g}" for figure in figures), f"{abs(size / first - 1):.0e}")


if __name__ == "__main__":
    if sys.argv[1:] == ["rank"]:
        on_each_rank()
    else:
        main([*map(int, sys.argv[1:])] or [2, 4, 8, 16])
