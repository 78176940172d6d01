"""``python -m cloudfree``."""

from cloudfree.cli import main

if __name__ == "__main__":
    main()
