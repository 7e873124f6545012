"""Readers of coefficient fields: arrays, tables, decks and images."""
