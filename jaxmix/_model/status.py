"""What became of a fit, and what to do about it."""

from enum import IntEnum


class FitWarning(UserWarning):
    """A fit is doubtful; its `status` says why."""


class Status(IntEnum):
    """The verdict on one fit. Batches and traced fits hold these as integers."""

    OK = 0
    INVALID_DATA = 1
    NOT_CONVERGED = 2
    UNBOUNDED = 3
    NO_SOLUTION = 4
    BOUNDARY = 5
    MERGED = 6
    SINGULAR = 7
    WEAKLY_IDENTIFIED = 8
    NOT_IDENTIFIED = 9
    SEPARATED = 10
    OVERLAP = 11
    UNRESOLVED = 12
    MISSPECIFIED = 13
    NO_STDERR = 14

    @property
    def message(self) -> str:
        """The cause and the remedy, in words."""
        return _MESSAGES[self]


# Statuses under which the returned point does not solve the estimator's problem.
UNSOLVED = (Status.INVALID_DATA, Status.NOT_CONVERGED, Status.UNBOUNDED, Status.NO_SOLUTION)

_MESSAGES = {
    Status.OK: "The fit converged and its standard errors are usable.",
    Status.INVALID_DATA: (
        "The data cannot be fitted. Fit this data set by itself, outside any JAX "
        "transformation, for an error that names the cause."
    ),
    Status.NOT_CONVERGED: (
        "The search stopped before it reached an optimum. Try other starts (init=, n_init=), "
        "fewer components, or another family."
    ),
    Status.UNBOUNDED: (
        "The likelihood is unbounded: a component collapses into a spike on a few points, on "
        "tied values, or on times of zero or on the truncation limit. Give rounded values as "
        "grouped data or intervals (Sample.grouped, Sample.intervals), share the spread "
        "(shared=), or use fewer components."
    ),
    Status.NO_SOLUTION: (
        "The estimating equations have no admissible root. The data may not be a mixture of "
        "this kind; try one component, or maximum likelihood with jaxmix.fit."
    ),
    Status.BOUNDARY: (
        "A parameter is on the boundary of its range (zero, one, or unbounded), where it has no "
        "standard error. Use confint(method='profile') for a one-sided interval (the bootstrap, "
        "for a moment estimator), or a simpler model."
    ),
    Status.MERGED: (
        "Two components are the same, so their weights are arbitrary. Use fewer components."
    ),
    Status.SINGULAR: (
        "The Hessian is singular: the data do not determine every parameter. Use fewer "
        "components, or hold some parameters with fixed= or shared=."
    ),
    Status.WEAKLY_IDENTIFIED: (
        "Some parameters are only weakly identified, so standard errors would mislead. Use "
        "confint(method='profile'), whose ends may be open (the bootstrap, for a moment "
        "estimator), or a simpler model."
    ),
    Status.NOT_IDENTIFIED: (
        "The features do not tell the classes apart, so the proportions are not identified. "
        "Add features that differ between the classes, or more labelled rows."
    ),
    Status.SEPARATED: (
        "Some slopes are infinite or poorly determined: classes or components are separated or "
        "nearly so, or a category has only one kind of outcome. In a regression, use "
        "confint(method='profile'), or drop or pool those predictors. Anderson's proportions can "
        "be far off, and have no standard error: fit a classifier's scores "
        "(anderson.cross_scores) for better proportions, or set penalty= for finite slopes."
    ),
    Status.OVERLAP: (
        "The populations overlap, so the split is biased, however large the sample. Fit the "
        "full mixture with jaxmix.fit(family, data, k, init=split)."
    ),
    Status.UNRESOLVED: (
        "The data do not tell the components apart well enough for Hessian errors, which may be "
        "far too small; the profile intervals of confint() allow for this. It helps to tie the "
        "spreads (shared= or penalty=), to use fewer components, to give tied or rounded values "
        "as intervals, or to add data or labels."
    ),
    Status.MISSPECIFIED: (
        "The data contradict the model, so the estimates may be biased beyond any interval. In a "
        "mixture, the penalty moves them too far: lower penalty=. In Anderson's method, the "
        "compound is no mixture of the labelled classes, or their log ratio is not linear: check "
        "the sampling, give logits (cross_scores) and not probabilities, or try quadratic=."
    ),
    Status.NO_STDERR: (
        "The fit converged, but has too many parameters for a Hessian, so there are no standard "
        "errors. Use the bootstrap, fewer columns, or covariance='diag'."
    ),
}
