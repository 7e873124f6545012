"""`python -m msfem_dolfinx` is the `msfem` command."""

from .cli.main import main

raise SystemExit(main())
