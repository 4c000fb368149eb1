import sys

from shmoe.cli import as_process

sys.exit(as_process())
