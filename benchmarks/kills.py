"""Kill `msfem run --resume` again and again, and compare the end with an unbroken run."""

import contextlib
import csv
import hashlib
import json
import os
import random
import shutil
import subprocess
import sys
import time
import zipfile
from collections import Counter
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import psutil
from PIL import Image

COMMON = """
domain = { cells = [18, 18] }
kappa = { generate = "channels", contrast = 100, seed = 1 }
output = { checkpoint_every = 4, series_every = 10, probes = { mid = [0.5, 0.5] } }
"""
REACTION = 'equation = { source = "50*(u - u**3)", initial = "sin(pi*x)*sin(pi*y)" }\n'
BASIS = 'basis = { coarse = [3, 3], modes = 4, file = "basis.h5" }\n'
WELLS = """
tables.pump = { t = [0, 0.03, 0.06], values = [1, 0, 3], between = "step" }
wells.in = { at = [0.3, 0.3], rate = "pump(t)" }
wells.out = { at = [0.75, 0.5], value = "0" }
"""
EQUAL = "time = {{ step = 2e-3, end = 0.1, scheme = {!r} }}\n".format
ADAPTIVE = "time = { end = 0.1, tolerance = 1e-3 }\n"
# Each case, and how far its end may be from the unbroken run's, as a share of the largest value.
CASES = {
    "fine grid, SBDF2": (REACTION + EQUAL("sbdf2"), 1e-8),
    "basis and DEIM": (REACTION + EQUAL("etd") + BASIS + 'deim = { file = "modes.h5" }', 1e-3),
    "wells, basis": (WELLS + EQUAL("implicit-euler") + BASIS, 1e-8),
    "adaptive steps, basis": (REACTION + ADAPTIVE + BASIS, 1e-3),
    "adaptive steps, wells": (REACTION + WELLS + ADAPTIVE, 1e-3),
}
# A moment from the clock alone would mostly fall in the imports, so others follow an event.
MOMENTS = ("clock", "clock", "compiling", "checkpoint", "checkpoint", "writing", "results")
SOURCES = "drafts/*/*.c"
RANKS = (1, 1, 2, 2, 3)
PATIENCE_SECONDS = 600


def command(ranks, *arguments):
    search = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    launcher = [shutil.which("mpirun", path=search), "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


class Job:
    """One start of the command in `folder`, with the soak's own cache of forms."""

    def __init__(self, folder, ranks, cache):
        self.folder, self.started, self._log = folder, time.monotonic(), folder / "log"
        arguments = "-m", "msfem_dolfinx", "run", folder / "case.toml", "--out", folder / "out"
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                command(ranks, *arguments, "--resume"),
                env=dict(os.environ, XDG_CACHE_HOME=str(cache)),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    @property
    def output(self):
        return self._log.read_text()

    def until(self, happened):
        """Wait for an event, and say whether the job is still running."""
        while self.process.poll() is None and not happened():
            if time.monotonic() > self.started + PATIENCE_SECONDS:
                self.kill()
                raise TimeoutError(f"the run hangs:\n{self.output}")
            time.sleep(0.003)
        return self.process.poll() is None

    def finish(self):
        self.until(lambda: False)
        if self.process.returncode:
            raise RuntimeError(f"the run ended with {self.process.returncode}:\n{self.output}")

    def kill(self):
        _kill_tree(psutil.Process(self.process.pid))
        self.process.wait()

    def terminate(self):
        """SIGTERM to the launcher alone. What it leaves running is killed, as a queue would."""
        family = psutil.Process(self.process.pid).children(recursive=True)
        self.process.terminate()
        self.until(lambda: False)
        for process in family:
            _kill_tree(process)


def _kill_tree(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        process.suspend()  # so that it starts no child that we would miss
        for child in process.children():
            _kill_tree(child)
        process.kill()


def soak(count, folder, seed):
    """A row of the table for each case, and one for the kills themselves."""
    chance, tally, cache = random.Random(seed), Counter(), folder / "cache"
    seconds = None
    for k, (name, (text, tolerance)) in enumerate(CASES.items()):
        if not (wanted := (count + k) // len(CASES)):
            continue
        unbroken = Job(_prepared(folder / f"{k}", text), 1, cache)
        unbroken.finish()
        if seconds is None:  # the first run has also compiled, so time another
            timed = Job(_prepared(folder / "timed", text), 1, cache)
            timed.finish()
            seconds = time.monotonic() - timed.started
        made, distances, damaged = 0, [], set()
        while made < wanted:
            here = _prepared(folder / f"{k}-{len(distances)}", text)
            while made < wanted:
                if not _interrupt(here, cache, seconds, chance, tally):
                    break
                made += 1
                damaged |= set(damaged_files(here))
            else:
                Job(here, chance.choice(RANKS), cache).finish()
            damaged |= set(damaged_files(here))
            distances.append(distance(here / "out", unbroken.folder / "out"))
        yield (
            f"{made} kills in {len(distances)} runs: {name}",
            f"{', '.join(sorted(damaged)) or 'no file'} damaged; "
            f"off by {max(distances):.0e}, of {tolerance:.0e} allowed",
            not damaged and max(distances) <= tolerance,
        )
    print("\nKills:", ", ".join(f"{n} {what}" for what, n in sorted(tally.items())))


def _prepared(folder, text):
    folder.mkdir()
    (folder / "case.toml").write_text(COMMON + text)
    return folder


def _interrupt(folder, cache, seconds, chance, tally):
    """Start the run and kill it. False if it was finished first."""
    moment, ranks, forms = chance.choice(MOMENTS), chance.choice(RANKS), cache / "fenics/msfem"
    with _without_forms(forms, 0.5 if moment == "compiling" else 0.0, chance):
        event, longest = {
            "clock": (None, seconds),
            "compiling": ((forms, SOURCES), 0.3),
            "checkpoint": ((folder, "out/checkpoint.h5"), 0.05),
            "writing": ((folder, "out/.*.partial.*"), 0.0),
            "results": ((folder, "out/solution.npz"), 0.3),
        }[moment]
        before, job = _stamps(*event) if event else set(), Job(folder, ranks, cache)
        if event:
            job.until(lambda: _stamps(*event) - before)
        deadline = time.monotonic() + chance.uniform(0, longest)
        if not job.until(lambda: time.monotonic() >= deadline):
            job.finish()
            return False
        if chance.random() < 0.25:
            job.terminate()
            tally["by SIGTERM"] += 1
            tally["by SIGTERM while stepping"] += "stopped by SIGTERM" in job.output
        else:
            job.kill()
    tally.update([f"at {moment!r}", f"on {ranks} rank(s)"])
    return True


@contextlib.contextmanager
def _without_forms(forms, share, chance):
    """Hide some compiled forms. All come back but those whose compilation was cut short."""
    finished, before = sorted(set(forms.iterdir()) - {forms / "drafts"}), set(forms.glob(SOURCES))
    hidden = [
        path.rename(forms.parent / path.name)
        for path in chance.sample(finished, round(share * len(finished)))
    ]
    yield
    cut_short = [path.name for path in set(forms.glob(SOURCES)) - before]
    for path in hidden:
        if (forms / path.name).exists() or any((path / name).exists() for name in cut_short):
            shutil.rmtree(path)
        else:
            path.rename(forms / path.name)


def _stamps(folder, pattern):
    stamps = set()
    with contextlib.suppress(FileNotFoundError):  # drafts come and go
        stamps.update((path, path.stat().st_mtime_ns) for path in folder.glob(pattern))
    return stamps


def damaged_files(folder):
    """Every file that a user would open is read here, without the library. Drafts are hidden."""
    for path in folder.rglob("[!.]*.*"):
        try:
            whole = _is_whole(path)
        except Exception:
            whole = False
        if not whole:
            yield path.name


def _is_whole(path):
    data = path.read_bytes()
    match path.suffix:
        case ".h5":
            return hashlib.sha256(data[512:]).hexdigest().encode() in data[:512]
        case ".npz":
            with zipfile.ZipFile(path) as archive:
                return archive.testzip() is None
        case ".json":
            return bool(json.loads(data))
        case ".csv":
            return data.endswith(b"\n") and len(set(map(len, _rows(path)))) == 1
        case ".png":
            with Image.open(path) as image:
                image.verify()
        case ".vtu":
            return data.endswith(b"</VTKFile>\n")
        case ".pvd":  # every frame that it lists has all its pieces
            frames = [path.parent / name for name in _listed(path, "DataSet", "file")]
            return all(
                (f.parent / n).exists() for f in frames for n in _listed(f, "Piece", "Source")
            )
    return True


def _listed(path, tag, attribute):
    return [element.attrib[attribute] for element in ElementTree.parse(path).iter(tag)]


def _rows(path):
    with path.open(newline="") as file:
        return list(csv.reader(file))


def distance(ours, theirs):
    """Of the final states. It is infinite if a frame or a row is lost or is there twice."""
    counts = [
        [len(_listed(out / "solution.pvd", "DataSet", "file"))]
        + [len(_rows(path)) for path in sorted(out.glob("*.csv"))]
        for out in (ours, theirs)
    ]
    if counts[0] != counts[1]:
        return np.inf
    u, reference = (np.load(out / "solution.npz")["u"] for out in (ours, theirs))
    return abs(u - reference).max() / abs(reference).max()
