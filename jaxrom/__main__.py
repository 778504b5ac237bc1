"""`python -m jaxrom` is the `jaxrom` command."""

import sys

from jaxrom.cli.main import main

sys.exit(main())
