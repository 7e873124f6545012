"""Why a step may have failed, and what to do about it."""

from ..stepping.discretization import Discretization
from ..stepping.fine import FineSystem
from ..stepping.integrator import FailedStep
from ..stepping.stability import blow_up, runaway, step_warning


def advice(failure: FailedStep) -> str:
    """What follows the news of the failure."""
    system, step = failure.system, failure.step
    assert isinstance(system, Discretization)
    setting, where = system.setting, f"in the step from t = {step.time:g}"
    if fault := getattr(system, "fault", None):
        return f"{where if setting.duration else 'in the steady problem'}: {fault}"
    if not setting.duration:
        return (
            "in the steady problem, even after steps in time from the initial state. Give one "
            "nearer the solution; check that there is a solution, and that the source is defined "
            "for these values of u"
        )
    if not system.linear:
        return f"{where}, however short. Check that the laws hold for these values of u"
    if not system.reacts:
        return f"{where}. Check that the source is finite there"
    u, length = system.to_fine(step.states[0]), getattr(setting.steps, "length", 0.0)
    warning = step_warning(setting.reaction, setting.scheme, u, step.time, length)
    level = runaway(setting.reaction, u, step.time)
    if level is not None and step.number:
        cures = [] if system.problem.lumped else ['mass = "lumped"']
        cures += ["more modes or [online] enrichment"] * (type(system) is not FineSystem)
        cure = f". If the true u stays bounded, try {', or '.join(cures)}"
        return f"{where}, as {blow_up(level, step.time)}{cure * bool(cures)}"
    if warning:
        return f"{where}. The {warning}"
    check = "check that the source is defined for these values of u"
    if setting.steps.adaptive:
        return f"{where}: {check}"
    return f"{where}. Use a smaller step, and {check}"
