"""The continuous model: its orders, spectra and covariances."""
