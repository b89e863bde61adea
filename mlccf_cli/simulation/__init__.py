"""Made-up stars and exposures, and the experiments of the paper."""
