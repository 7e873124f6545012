"""Bases, DEIM modes and checkpoints, written on N ranks and read on M."""
