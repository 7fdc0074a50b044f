"""Draw the pictures of mazes and chains."""

from graphs.figures import main

if __name__ == "__main__":
    main()
