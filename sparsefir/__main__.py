"""``python -m sparsefir``, which is the same as the `sparsefir` command."""

import sys

from sparsefir._cli import main

if __name__ == "__main__":
    sys.exit(main())
