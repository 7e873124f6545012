"""A reduced model over ranges of parameters: how it is trained, and how it answers."""
