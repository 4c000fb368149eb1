"""The negative binomial in high precision: plain, zero-truncated and zero-inflated."""

import mpmath


def _log_p0(log_mu, log_alpha):
    return -mpmath.log1p(mpmath.exp(log_mu + log_alpha)) * mpmath.exp(-log_alpha)


def _plain(y, log_mu, log_alpha):
    mu, r = mpmath.exp(log_mu), mpmath.exp(-log_alpha)
    ways = mpmath.loggamma(y + r) - mpmath.loggamma(r) - mpmath.loggamma(y + 1)
    return -ways - _log_p0(log_mu, log_alpha) - y * mpmath.log(mu / (r + mu))


def _truncated(y, *logs):
    return mpmath.log(-mpmath.expm1(_log_p0(*logs))) + _plain(y, *logs)


def _inflated(y, log_mu, log_alpha, logit):
    nll, odds = _plain(y, log_mu, log_alpha), mpmath.exp(logit)
    return mpmath.log1p(odds) + (nll if y else -mpmath.log(odds + mpmath.exp(-nll)))


def _with_slopes(function, y, mu, alpha, *logit):
    with mpmath.workdps(130):
        y, step = mpmath.mpf(y), mpmath.mpf(10) ** -25
        at = [mpmath.log(mu), mpmath.log(alpha), *map(mpmath.mpf, logit)]
        value = function(y, *at)
        moved = (function(y, *at[:i], at[i] + step, *at[i + 1 :]) for i in range(len(at)))
        return float(value), *(float((each - value) / step) for each in moved)


def truncated_nll(y, mu, alpha):
    """-log P(y | y > 0), and its derivatives in log mu and log alpha."""
    return _with_slopes(_truncated, y, mu, alpha)


def nb_nll(y, mu, alpha):
    return _with_slopes(_plain, y, mu, alpha)


def zinb_nll(y, mu, alpha, logit):
    """Its last derivative is in the logit."""
    return _with_slopes(_inflated, y, mu, alpha, logit)
