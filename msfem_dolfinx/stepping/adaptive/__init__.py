"""Error-controlled steps: a third-order formula, and what chooses its steps."""
