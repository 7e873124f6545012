"""Processor time and memory of `read_field` and of the Gmsh parser, at 10⁶ and 10⁷ cells."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile

from msfem_dolfinx import read_field
from msfem_dolfinx.io.meshes.msh import read_gmsh

N = 1000  # cells in a layer, along x; there are 100 along y


def write(kind: str, layers: int, path: Path) -> None:
    k = np.random.default_rng(0).lognormal(size=(100, N))
    rows = "".join(" ".join(f"{v:.5g}" for v in row) + "\n" for row in k.reshape(-1, 5))
    cells, dimens = k.size * layers, f"DIMENS\n{N} 100 {layers} /\n"
    if kind == "tiff":
        tifffile.imwrite(path, np.broadcast_to(np.float32(k), (layers, *k.shape)))
    elif kind == "png":
        path.write_bytes(imagecodecs.png_encode(np.tile(np.uint16(500 * k), (layers, 1))))
    elif kind == "raw":
        np.tile(np.float32(k), (layers, 1)).tofile(path)
    elif kind == "deck":
        widths = "".join(f"D{axis}\n{cells}*1 /\n" for axis in "XYZ")
        path.write_text(f"{dimens}{widths}ACTNUM\n0 {cells - 1}*1 /\nPERMX\n{rows * layers}/\n")
    elif kind == "corner-point":
        pillars = "".join(f"{i} {j} 0 {i} {j} 1\n" for j in range(101) for i in range(N + 1))
        depths = "".join(f"{(z + 1) // 2} " * 8 + "\n" for z in range(2 * layers))
        depths = "".join(line * (k.size // 2) for line in depths.splitlines(keepends=True))
        path.write_text(f"{dimens}COORD\n{pillars}/\nZCORN\n{depths}/\nPERMX\n{rows * layers}/\n")
    elif kind == "ascii-grid":
        header = f"ncols {N}\nnrows {100 * layers}\nxllcorner 0\nyllcorner 0\ncellsize 1\n"
        path.write_text(header + rows * layers)
    elif kind == "gslib":
        path.write_text(f"k\n1 {N} 100 {layers}\nk\n" + rows.replace(" ", "\n") * layers)
    elif kind == "points":
        layer = "".join(f"{i},{j},Z,{v:.5g}\n" for (j, i), v in np.ndenumerate(k))
        path.write_text("x,y,z,k\n" + "".join(layer.replace("Z", str(z)) for z in range(layers)))
    else:
        with path.open("w") as file:
            nodes = (N + 1) * (100 * layers + 1)
            file.write(f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{nodes}\n")
            file.writelines(f"{n + 1} {n % (N + 1)} {n // (N + 1)} 0\n" for n in range(nodes))
            file.write(f"$EndNodes\n$Elements\n{cells}\n")
            corners = (c + c // N + 1 for c in range(cells))
            file.writelines(f"{n} 3 1 1 {n} {n + 1} {n + N + 2} {n + N + 1}\n" for n in corners)
            file.write("$EndElements\n")


def peak_bytes() -> int:
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def measure(kind: str, layers: int, path: Path) -> None:
    options = {
        "png": {"levels": [1, 10]},
        "raw": {"format": "raw", "dtype": "f4", "shape": [N, 100, layers]},
    }.get(kind, {})
    before, start = peak_bytes(), time.process_time()
    read_gmsh(path) if kind == "gmsh" else read_field(path, from_file=True, **options)
    seconds, cells = time.process_time() - start, 100 * N * layers
    each = (peak_bytes() - before) / cells
    print(f"{kind:13} {cells:.0e} cells {seconds:6.2f} s {each:4.0f} B/cell")


if __name__ == "__main__":
    kinds = ["raw", "tiff", "png", "ascii-grid", "deck", "gslib", "points", "corner-point", "gmsh"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=kinds)
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        measure(arguments.kinds[0], int(arguments.measure[0]), Path(arguments.measure[1]))
        sys.exit()
    with tempfile.TemporaryDirectory() as folder:
        for kind in arguments.kinds:
            for layers in (10, 100):
                write(kind, layers, path := Path(folder) / "field")
                # A new process, so that the peak is the reader's.
                command = [sys.executable, __file__, kind, "--measure", str(layers), str(path)]
                subprocess.run(command, check=True)
