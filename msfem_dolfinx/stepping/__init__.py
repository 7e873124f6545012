"""The time loop, its schemes, and the spaces that it runs in."""
