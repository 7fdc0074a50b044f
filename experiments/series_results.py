"""Print the tables of time series."""

from series.results import main

if __name__ == "__main__":
    main()
