"""Speaker verification by a background model and MAP adaptation, in any family. See docs/verification.md."""

from jaxpmm._src.estimators.verification import Background, enrol, equal_error_rate, log_likelihood_ratios

__all__ = ["Background", "enrol", "equal_error_rate", "log_likelihood_ratios"]
