import sys

from gpuvol.cli.main import main

sys.exit(main())
