"""File formats. The numerics import nothing from here."""
