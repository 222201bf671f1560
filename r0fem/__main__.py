"""`python -m r0fem`."""

from r0fem.cli import main

raise SystemExit(main())
