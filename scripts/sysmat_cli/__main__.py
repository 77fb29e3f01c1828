import sys

from sysmat_cli import main

sys.exit(main())
