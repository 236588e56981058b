"""The maximum smoothed quasilikelihood estimator, and the choice of its bandwidths."""
