"""What a deck's multipliers and edits of TRAN do to the faces between neighbouring cells."""

import numpy as np

from ....support.errors import InputError
from ....support.parallel import Array
from .deck import Keyword
from .properties import Properties, targets

MULTIPLIERS = [f"MULT{axis}{side}" for axis in "XYZ" for side in ("-", "")]
TRANSMISSIBILITIES = [f"TRAN{axis}" for axis in "XYZ"]
APPLIED = {*MULTIPLIERS, *TRANSMISSIBILITIES}
# Darcy's constant, which a transmissibility holds in each system of units.
DARCY = {"METRIC": 0.00852702, "FIELD": 0.00112712, "LAB": 3.6}


def face_edits(keywords: list[Keyword], shape: tuple[int, ...]) -> Array | None:
    """[K, J, I, what, axis, side]: the factor on each face, and then what is added, in mD."""
    named = {name for keyword in keywords for name in targets(keyword)} & APPLIED
    if not named:
        return None
    edits = np.zeros((*shape[::-1], 2, 6))
    edits[..., 0, :] = 1.0
    # The multipliers of the EDIT section act on top of the earlier ones.
    for late in (False, True):
        own = [k for k in keywords if (k.section == "EDIT") == late or not APPLIED & {*targets(k)}]
        arrays = Properties(own, shape, named, start=dict.fromkeys(named, 1.0))
        for side, name in enumerate(MULTIPLIERS):
            edits[..., 0, side] *= arrays.values.get(name, 1.0)
    edits = edits.reshape(*edits.shape[:4], 3, 2)
    if given := named.intersection(TRANSMISSIBILITIES):
        darcy = next((DARCY[k.name] for k in keywords if k.name in DARCY), DARCY["METRIC"])
        # The edits meet values that are not known yet, so they are tried on three.
        zero, one, large = (
            Properties(keywords, shape, given, start=dict.fromkeys(given, value)).values
            for value in (0.0, 1.0, 1e9)
        )
        for name in given:
            factor, axis = one[name] - zero[name], TRANSMISSIBILITIES.index(name)
            if not np.allclose(large[name], zero[name] + 1e9 * factor, rtol=1e-4):
                raise InputError(f"MINVALUE and MAXVALUE on {name} are not supported")
            edits[..., 0, axis, 1] *= factor
            edits[..., 1, axis, 1] = zero[name] / darcy
    if (edits < 0).any():
        raise InputError(f"one of {', '.join(sorted(named))} is negative")
    return edits
