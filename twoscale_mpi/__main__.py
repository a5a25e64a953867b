import sys

from twoscale_mpi.cli import main

sys.exit(main())
