"""From a user's family and options to the estimator that suits them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

from jaxmix._methods.mixture import options as plain
from jaxmix._methods.mixture.estimator import Mixture
from jaxmix._methods.regression import options as general
from jaxmix._methods.regression.estimator import Regression
from jaxmix._methods.vectors import options as multivariate
from jaxmix._methods.vectors.estimator import Multivariate
from jaxmix._model.columns import whole_number
from jaxmix._model.families.base import Family, check_family, check_member
from jaxmix._model.families.counts import Binomial, RowBinomial
from jaxmix._model.families.mixed import Mixed
from jaxmix._model.families.settings import kept, sealed
from jaxmix._model.labels import Labelling
from jaxmix._model.sample import Sample, as_sample
from jaxmix._model.vectors import MultivariateNormal, Vectors, as_vectors

Families: TypeAlias = Family | Sequence[Family]  # one for every component, or one for each
Searching: TypeAlias = Mixture | Regression | Multivariate  # the estimators of `jaxmix.fit`


def read(family: object, data: Any) -> Sample | Vectors:
    """One data set, as a family or a list of candidates reads it."""
    first = family[0] if isinstance(family, list | tuple) and family else family
    return as_vectors(data) if isinstance(first, MultivariateNormal) else as_sample(data)


def estimator_for(
    family: Families | MultivariateNormal,
    n_components: int,
    datasets: Iterable[Any],
    *,
    predictors: Any = None,
    **options: Any,
) -> Searching:
    """The estimator for the options of `jaxmix.fit`. The `datasets` show the columns and levels."""
    if isinstance(family, MultivariateNormal):
        example = multivariate.example_of(datasets)
        return multivariate.configure(
            family, n_components, example, predictors=predictors, **options
        )
    family, k, _ = labelling_for(family, n_components, options)
    if is_plain(family) and (predictors is None or predictors == {}):
        return plain.configure(family, k, **options)
    samples = [data for data in datasets if isinstance(data, Sample) and data.coding]
    return general.configure(
        kept(family), k, samples or [Sample([0.0])], predictors=predictors, **options
    )


def labelling_for(family: Families, n_components: int, options: Mapping[str, Any]) -> Labelling:
    """What labels mean in the model of `estimator_for`, which is known before any data."""
    k = whole_number("n_components", n_components, 1, plain.MAX_COMPONENTS)
    zeros = options.get("zero_inflated")
    return Labelling(as_one(family, k, bool(zeros)), k, bool(zeros or options.get("cure")))


def as_one(family: Families, k: int, zero_inflated: bool = False) -> Family:
    """The one family of all k components, which is `Mixed` if no plain one will do."""
    if isinstance(family, Mixed):
        is_alike = all(member == family.members[0] for member in family.members)
        family = family.members[0] if is_alike else family.members
    if isinstance(family, list | tuple):
        if len(family) != k:
            raise ValueError(
                f"the list has {len(family)} families for {k} components; give one for each. To "
                "compare families, use jaxmix.select"
            )
        members = list(map(_member, family))
    else:
        members = [_member(family)] * k
    zero_mass = zero_inflated and not members[0].discrete
    if members[0].constraints and not zero_mass and members.count(members[0]) == k:
        return members[0]
    return sealed(Mixed(members, zero_mass))


def is_plain(family: Family) -> bool:
    """Whether the family is the same for every component and every row."""
    return not (isinstance(family, Mixed) or family._by_row)


def _member(family: object) -> Family:
    if isinstance(family, MultivariateNormal):
        raise ValueError(f"{family!r} cannot be listed among a mixture's families; give it alone")
    member = check_member(family)
    if type(member) is Binomial and member._by_row:
        return RowBinomial(member._by_row[0][1])
    if isinstance(member, Mixed):
        raise ValueError(f"{member!r} is already a mixture; list its families one by one")
    return (
        check_family(member) if member._by_row and not isinstance(member, RowBinomial) else member
    )
