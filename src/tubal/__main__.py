"""``python -m tubal``."""

from tubal._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
