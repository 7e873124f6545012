"""Markdown tables, a line at a time."""


def line(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*names):
    line(*names)
    line(*["---"] * len(names))


def percent(fraction):
    return f"{100 * fraction:.0f} %" if fraction > 0.1 else f"{100 * fraction:.2g} %"
