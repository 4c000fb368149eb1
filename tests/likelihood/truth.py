"""The zero-truncated negative binomial in high precision."""

import mpmath


def _nll(y, log_mu, log_alpha):
    mu, r = mpmath.exp(log_mu), mpmath.exp(-log_alpha)
    log_p0 = -r * mpmath.log1p(mu / r)
    log_pmf = mpmath.loggamma(y + r) - mpmath.loggamma(r) - mpmath.loggamma(y + 1)
    return mpmath.log(-mpmath.expm1(log_p0)) - log_pmf - log_p0 - y * mpmath.log(mu / (r + mu))


def truncated_nll(y, mu, alpha):
    """-log P(y | y > 0), and its derivatives in log mu and log alpha."""
    with mpmath.workdps(130):
        y, a, b, step = mpmath.mpf(y), mpmath.log(mu), mpmath.log(alpha), mpmath.mpf(10) ** -25
        value = _nll(y, a, b)
        slopes = ((moved - value) / step for moved in (_nll(y, a + step, b), _nll(y, a, b + step)))
        return float(value), *map(float, slopes)
