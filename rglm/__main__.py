import sys

from rglm.cli import main

sys.exit(main())
