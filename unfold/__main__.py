"""`python -m unfold`."""

from unfold.cli._main import main

if __name__ == "__main__":
    main()
