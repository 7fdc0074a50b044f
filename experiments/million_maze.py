"""Solve and draw a maze of a million cells."""

from graphs.million_maze import main

if __name__ == "__main__":
    main()
