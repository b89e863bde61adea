"""Constants of the Gaussian distribution, and a guard against dividing by zero."""

import numpy as np

FWHM_PER_SIGMA = float(2 * np.sqrt(2 * np.log(2)))
"""The full width at half maximum over the standard deviation."""


SIGMA_PER_MAD = 1.4826
"""The standard deviation over the median of the absolute deviations."""
MEDIAN_ERROR = 1.25
"""The error of a median over that of a mean."""
TINY, TINY_DOUBLE = 1e-30, 1e-300
"""Far below any real value, but not zero, in single and in double precision."""
SINGLE_ROUNDING = 1e-6
"""The share of a sum in single precision that may be rounding."""
