"""Time the loading of a CSV file."""

from tabular.loading import main

if __name__ == "__main__":
    main()
