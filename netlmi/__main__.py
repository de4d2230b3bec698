"""The entry point of `python -m netlmi`."""

from netlmi.cli import main

if __name__ == "__main__":
    main()
