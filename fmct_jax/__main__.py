import sys

from fmct_jax.cli import main

sys.exit(main())
