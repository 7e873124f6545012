"""The case file: its keys and formulas, and the problem that it describes."""
