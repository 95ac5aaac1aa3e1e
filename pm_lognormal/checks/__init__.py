"""Whether a result can be trusted: comparison between engines, and calibration."""
