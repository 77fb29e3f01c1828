"""Set up, and run the tests. Arguments go to pytest."""

import sys

from environment import prepare, run

if __name__ == "__main__":
    run(prepare("test"), "-m", "pytest", "--numprocesses=auto", "--maxprocesses=4", *sys.argv[1:])
