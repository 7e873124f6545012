"""A run's latest states and their times, as a checkpoint holds them."""

import numpy as np

from ..stepping.bdf import Bdf, Planned
from ..stepping.control import ControlledSteps
from ..stepping.discretization import Discretization, Stored
from ..stepping.integrator import Step
from ..stepping.sizes import Swing


def saved_step(system: Discretization, step: Step) -> Stored:
    """It holds fine values, which do not depend on how a basis is numbered or scaled."""
    stored = Stored({"step": step.number, "time": step.time, "times": step.times, "jacobians": []})
    stored.nodal = {f"u{k}": system.to_fine(u) for k, u in enumerate(step.states)}
    if isinstance(steps := system.setting.steps, ControlledSteps) and step.measured:
        stored.shared["steps"] = np.array(steps.taken[: step.number])
        stored.meta["sizes"] = step.measured.swing
    # Loose iterations end a little elsewhere with another Jacobian.
    for k, jacobian in enumerate(system.jacobians):
        time = None
        if jacobian.about:
            state, time = jacobian.about
            stored.nodal[f"jacobian{k}"] = system.to_fine(state)
        record = jacobian.contraction, jacobian.best, jacobian.surplus
        stored.meta["jacobians"].append([time, jacobian.shift, *record])
    system.save(stored)
    return stored


def resumed_step(system: Discretization, stored: Stored) -> Step:
    """The step that `saved_step` held. The system and its steps go on from there."""
    system.resume(stored)
    steps, meta, times = system.setting.steps, stored.meta, tuple(stored.meta["times"])
    taken_at = map(system.events.when, times) if steps.adaptive else times
    with system.clock("stepping"):
        states = tuple(system.from_fine(stored.nodal[f"u{k}"], t) for k, t in enumerate(taken_at))
        for k, (time, shift, *record) in enumerate(meta["jacobians"]):
            jacobian = system.jacobians[k]
            jacobian.shift = shift
            jacobian.contraction, jacobian.best, jacobian.surplus = record
            if time is not None:
                jacobian.about = system.from_fine(stored.nodal[f"jacobian{k}"], time), time
        step = Step(meta["step"], times, states)
        if isinstance(steps, ControlledSteps):
            steps.resume([Planned(*row) for row in stored.shared["steps"].tolist()])
            if len(states) > 1:
                bdf = Bdf(system, steps.events, steps.tolerance)
                step = bdf.measured(step, Swing(*map(np.array, meta["sizes"])))
    return step
