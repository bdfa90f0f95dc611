"""What is done to finished spectra, one file a step. `step.py` says what a step is."""
