"""Run the stress test."""

from experiments.stress.run import main

if __name__ == "__main__":
    main()
