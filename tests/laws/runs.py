"""Cases that are given as text."""

import json

import numpy as np

from msfem_dolfinx.cli.main import main

CLOSED = 'other = { flux = "0" }'


class Ran(dict):
    """A summary, with the solution's arrays and the record's columns."""


def run_case(folder, text, *more):
    (folder / "case.toml").write_text(text)
    assert main(["run", str(folder / "case.toml"), "--out", str(folder / "out"), *more]) == 0
    ran = Ran(json.loads((folder / "out/summary.json").read_text()))
    ran.arrays = dict(np.load(folder / "out/solution.npz"))
    ran.x = ran.arrays["points"].T
    ran.record = np.genfromtxt(folder / "out/record.csv", delimiter=",", names=True, deletechars="")
    return ran


def solved(folder, text):
    """Without the files and the picture."""
    import msfem_dolfinx as msfem

    (folder / "case.toml").write_text(text)
    return msfem.load_case(folder / "case.toml", progress=False).solve()


def places(solution):
    from msfem_dolfinx.mesh.numbering import node_coordinates

    return node_coordinates(solution.problem.V)[: len(solution.parts[0].values)].T


def imbalance(solution):
    """What a field's volumes and its source leave of the change in what it stores, as a share."""
    record = solution.record
    parts = [volume[-1] for volume in record.volumes.values()]
    parts += [record.source[1:] @ np.diff(record.times), record.stored[0] - record.stored[-1]]
    return abs(sum(parts)) / max(*map(abs, parts), abs(record.stored[0]))
