import sys

from shmoe.cli import main

sys.exit(main())
