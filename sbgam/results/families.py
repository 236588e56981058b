"""A family and its link as JSON, and back.

statsmodels' own classes are saved by name, with their constructors' arguments. Any other class is
saved by import path, with its attributes, and is rebuilt only from a trusted file.
"""

from typing import Any

from scipy import stats
from statsmodels.genmod import families
from statsmodels.genmod.families import links, varfuncs

from sbgam.formula import literals
from sbgam.formula.functions import Reference, refer_to

_FAMILIES = {
    **dict.fromkeys(["Gaussian", "Binomial", "Poisson", "Gamma", "InverseGaussian"], ("link",)),
    "NegativeBinomial": ("link", "alpha"),
    "Tweedie": ("link", "var_power", "eql"),
}
_LINKS = {
    **dict.fromkeys(["Identity", "Log", "LogC", "Sqrt", "InversePower", "InverseSquared"], ()),
    **dict.fromkeys(["Logit", "Cauchy", "CLogLog", "LogLog"], ()),
    "Power": ("power",),
    "NegativeBinomial": ("alpha",),
    "Probit": ("dbn",),
    "CDFLink": ("dbn",),
}
_KNOWN: dict[str, tuple[Any, dict[str, Any]]] = {
    "family": (families, _FAMILIES),
    "link": (links, _LINKS),
}
_PARTS = (
    families.Family,
    links.Link,
    varfuncs.VarianceFunction,
    varfuncs.Power,
    varfuncs.Binomial,
    varfuncs.NegativeBinomial,
)


class Unavailable(ValueError):
    """A well-formed file that cannot be loaded as asked."""


def dump(value: Any) -> Any:
    """Raises TypeError for what cannot be saved."""
    kind = type(value)
    if kind.__module__ == links.__name__ and kind.__name__.islower():
        kind = kind.__mro__[1]  # a deprecated alias
    for role, (module, known) in _KNOWN.items():
        if kind.__name__ in known and kind is getattr(module, kind.__name__):
            arguments = {name: dump(getattr(value, name)) for name in known[kind.__name__]}
            return {role: kind.__name__, "arguments": arguments}
    if isinstance(value, _PARTS):
        attributes = {name: dump(item) for name, item in vars(value).items()}
        return {"class": _import_path(kind), "attributes": attributes}
    if _is_distribution(value):
        return {"distribution": value.name}
    if _is_distribution(getattr(value, "dist", None)):
        return {"distribution": value.dist.name, "frozen": literals.dump([value.args, value.kwds])}
    return literals.dump(value)


def _is_distribution(value: Any) -> bool:
    """Whether `value` is one of SciPy's own, or a copy of one."""
    if not isinstance(value, stats.rv_continuous):
        return False
    return type(value) is type(getattr(stats, value.name, None))


def _import_path(kind: type) -> list[str]:
    reference = refer_to(kind)
    if not isinstance(reference, Reference):
        raise TypeError(
            f"another process could not import the class {kind.__name__}; define it at the top "
            "level of a module, not in a script, a notebook or a function"
        )
    return [reference.module, reference.path]


def load(state: Any, trusted: bool) -> Any:
    match state:
        case {"family": str(name), "arguments": dict(given)} if name in _FAMILIES:
            arguments = {key: load(given[key], trusted) for key in _FAMILIES[name]}
            return getattr(families, name)(**arguments, check_link=False)
        case {"link": str(name), "arguments": dict(given)} if name in _LINKS:
            return getattr(links, name)(**{key: load(given[key], trusted) for key in _LINKS[name]})
        case {"distribution": str(name)} if _is_distribution(getattr(stats, name, None)):
            if "frozen" not in state:
                return getattr(stats, name)
            args, options = literals.load(state["frozen"])
            return getattr(stats, name)(*args, **options)
        case {"class": [str(module), str(path)], "attributes": dict(attributes)}:
            value = object.__new__(_import_class(Reference(module, path), trusted))
            vars(value).update({name: load(item, trusted) for name, item in attributes.items()})
            return value
        case dict() if "type" not in state:
            raise TypeError(f"{state} is not a known family, link or distribution")
    return literals.load(state)


def _import_class(reference: Reference, trusted: bool) -> type:
    name = f"{reference.module}.{reference.path}"
    if not trusted:
        raise Unavailable(
            f"The saved family uses the class {name}, and importing it runs code. Pass "
            "trusted=True only if you trust the file's author."
        )
    try:
        return reference.resolve()
    except (ImportError, AttributeError) as error:
        raise Unavailable(
            f"The saved family uses the class {name}, which cannot be imported ({error}). "
            "Install its module, or put it on the path."
        ) from None
