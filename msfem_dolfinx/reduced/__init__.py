"""Many queries: sweeps over parameters, and a second reduction for them."""
