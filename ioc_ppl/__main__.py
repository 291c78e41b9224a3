"""`python -m ioc_ppl` is `ioc-ppl`."""

import sys

from ._cli import main

if __name__ == "__main__":
    sys.exit(main())
