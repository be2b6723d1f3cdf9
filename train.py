"""Learns parts of the closed loop. `python train.py --help` lists the experiments."""

from torchce.study.train import main

if __name__ == "__main__":
    main()
