"""The numbers that a run records at every step."""

from dataclasses import dataclass

from ..support.parallel import Array


@dataclass(frozen=True)
class Record:
    """Arrays with an entry for the start and for each step. A steady run has one entry.

    The flows and the source of a step, times its length, add up to its change in `stored`.

    Attributes:
        times: The time reached.
        flows: For each side and well, the rate into the domain, as its mean over the step. It is
            NaN at the start.
        source: The same for the integral of the source.
        volumes: For each side and well, all that has entered so far.
        probes: u at each probe.
        stored: The integral of c u.
        final_flows: The flows at the very end, to the order of the scheme.
    """

    times: Array
    flows: dict[str, Array]
    source: Array
    volumes: dict[str, Array]
    probes: dict[str, Array]
    stored: Array
    final_flows: dict[str, float]
