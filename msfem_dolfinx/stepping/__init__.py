"""The core: a system, its projection, Newton's method and the integrator."""
