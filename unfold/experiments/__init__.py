"""Private: what `train.py` runs. A config goes in, and a folder of results comes out."""
