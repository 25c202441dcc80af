"""Feedback from sensors: an extended Kalman filter on a surrogate, tuned by closed-loop trials."""
