"""The discrete empirical interpolation method, on the assembled source vector."""
