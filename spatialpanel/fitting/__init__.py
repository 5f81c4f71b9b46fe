"""Run an estimator or its bootstrap, warn of the result, and keep what it found."""
