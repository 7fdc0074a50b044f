"""Compare the defaults for time series with simple models, on a folder of records."""

from series.records import main

if __name__ == "__main__":
    main()
