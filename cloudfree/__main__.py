"""``python -m cloudfree``."""

from cloudfree.ui.cli import main

if __name__ == "__main__":
    main()
