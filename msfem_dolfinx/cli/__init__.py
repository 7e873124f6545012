"""The case file and the command line. The library imports nothing from here."""
