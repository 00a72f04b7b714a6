"""`python -m pyhf_asymz`."""

from pyhf_asymz.cli.main import main

if __name__ == "__main__":
    main()
