"""Compares channel estimators and draws the paper's figures. See `python evaluate.py --help`."""

from torchce.study.evaluate import main

if __name__ == "__main__":
    main()
