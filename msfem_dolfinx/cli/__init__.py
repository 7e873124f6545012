"""The `msfem` command."""
