"""`python -m jaxmix`."""

import sys

from jaxmix._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
