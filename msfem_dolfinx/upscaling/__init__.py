"""Effective tensors of a medium or of its blocks, with bounds."""
