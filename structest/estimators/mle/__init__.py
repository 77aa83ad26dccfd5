"""Maximum likelihood."""

from structest.estimators.mle.estimate import mle

__all__ = ["mle"]
