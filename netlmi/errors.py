"""The exceptions and warnings of netlmi. Each exception has a command-line exit status."""


class NetlmiError(Exception):
    """The base class of netlmi's exceptions. The message states the cause and any known fix."""

    exit_status = 1


class NoDesignError(NetlmiError):
    """No estimator of the requested kind exists."""


class VerificationError(NetlmiError):
    """A bank's certificate does not prove its bound."""


class UncertifiedError(NetlmiError):
    """A strict predictor received traffic outside the designed scenarios."""


class InputError(NetlmiError, ValueError):
    """A spec, bank, log or argument is malformed."""

    exit_status = 2


class ChecksumError(InputError):
    """A bank is well formed, but its content changed after it was written."""


class SolverError(NetlmiError):
    """The solver returned no usable solution. A design may still exist."""

    exit_status = 3


class TrafficWarning(RuntimeWarning):
    """A predictor's traffic differs substantially from its bank's designed traffic."""


class DesignWarning(UserWarning):
    """A bank is verified, but may perform worse than expected. The message suggests a fix."""


class LogWarning(UserWarning):
    """A log was read, but the log or its spec has a likely error, which the message describes."""
