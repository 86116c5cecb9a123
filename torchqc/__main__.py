"""`python -m torchqc`."""

from torchqc.cli import main

raise SystemExit(main())
