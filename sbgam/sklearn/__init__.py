"""scikit-learn estimators. They need the extra: ``pip install "sbgam[sklearn]"``."""

try:
    from sklearn.utils.validation import validate_data  # noqa: F401  (new in 1.6)
except ImportError as error:
    raise ImportError(
        'sbgam.sklearn needs scikit-learn 1.6 or later. Run: pip install "sbgam[sklearn]"'
    ) from error

from sbgam.sklearn.estimators import SBGAMClassifier, SBGAMRegressor

__all__ = ["SBGAMClassifier", "SBGAMRegressor"]
