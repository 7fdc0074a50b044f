"""Train on real tables, beside two other models."""

from tabular.compare import main

if __name__ == "__main__":
    main()
