"""What the heading of a column means."""

from __future__ import annotations

import functools
import re
from typing import Any

from talweg.tables.cells import squeezed

PLAIN, LIKELY, LOOSE, UNRELATED = 0, 10, 20, 30  # ranks: a column with a lower one comes first

_SOURCE = "empirical|emp|data|targets?|observed|actual|values?|val|estimate[ds]?|est|coef(?:f|ficient)?s?"
_FILLER = "moments?|mom|targeted|mean|sample|point|in|of|the"
_ABOUT = f"(?:{_SOURCE}|{_FILLER}|boot(?:strap(?:ped)?)?|bs|robust|cluster(?:ed)?|asymptotic|hac|b)"
_ERROR = "(?:ses?|sem|(?:st|std|stand|standard|s)err(?:ors?|s)?|boot(?:strap(?:ped)?)?(?:sd|std(?:dev)?))"
_THING = "(?:moment|mom|target|variable|var|stat|statistic|parameter|param|parm|par|row)"
_LIMIT = "(?:bounds?|bnd|limit|lim|value|val|b)?"
# For each role: the headings that rank in their order, then patterns for the likely ones and for the loose ones.
_HEADINGS = {
    "name": (
        ("name", "moment", "names", "moments", "momentname"),
        f"{_THING}s?(?:name|id|key|code)?s?|key|term|id|code|item|symbol",
        f"{_THING}?(?:label|description|desc)s?|index|unnamed0",
    ),
    "value": (
        ("value", "target", "values", "targets", "data"),
        f"(?:{_FILLER}){{0,2}}(?:{_SOURCE})(?:{_SOURCE}|{_FILLER}){{0,3}}|sample(?:moment|mean)s?",
        "(?:targeted)?moments?|targeted|mom|means?|average|avg|b",
    ),
    "se": (
        ("se", "stderr", "stderror", "standarderror", "standarderrors"),
        f"{_ABOUT}{{0,3}}{_ERROR}{_ABOUT}{{0,3}}",
        "",
    ),
    "variance": ((), "", ""),  # never guessed, since it may be the data's own
    "weight": (("weight", "weights"), "momentweights?", ""),
    "degrees": (("degrees", "degreesoffreedom"), "", ""),
    "bias_optimal": (("biasoptimal",), "", ""),
    "bias_inverse_variance": (("biasinversevariance",), "", ""),
    "label": (("label", "labels"), "(?:la)?tex(?:label|name)?|label(?:la)?tex", ""),
    "lower": ((), f"(?:lower|low|lo|lwr|min|minimum){_LIMIT}|lb|lbound|boundlower", ""),
    "upper": ((), f"(?:upper|up|upr|high|hi|max|maximum){_LIMIT}|ub|ubound|boundupper", ""),
    "start": ((), "(?:start(?:ing)?|init(?:ial)?)(?:values?|val|guess|point)?|guess|x0|theta0", "values?"),
    "scale": (("scale",), "", ""),
    "type": (("type",), "", ""),
    "typical": (("typical",), "", ""),
    "fixed": (("fixed", "isfixed", "fix"), "", ""),
    "concentrated": (("concentrated", "isconcentrated"), "", ""),
    "prior": (("prior", "priors"), "priors?(?:family|shape|dist|distr(?:ib(?:ution)?)?|density|pdf|type)|pshape", ""),
    "prior_mean": (("priormean",), "", ""),
    "prior_sd": (("priorsd",), "prior(?:std|stdev|stddev|standarddeviation|stderr|standarderror|se)", ""),
    "remark": ((), "(?:note|comment|remark|source|description|unit|reference)s?", ""),
    "model": ((), "(?:.*(?:model|simulat|fitted|predict).*)|sim(?:value|moment)?s?|fit", ""),
    "spread": ((), "sd|std|stdev|stddev|standarddeviation|sigma|var|variance|n|nobs|obs|count|year", ""),
}


def rank(heading: Any, role: str) -> int:
    """How surely a heading means ``role``. A remark in parentheses need not count."""
    if not isinstance(heading, str) or len(heading) > 100:
        return UNRELATED
    found = _rank(heading, role)
    if "(" in heading and min(found, _rank(heading, "model"), _rank(heading, "se")) == UNRELATED:
        return max(_rank(re.sub(r"\(.*\)", "", heading), role), LIKELY)
    return found


@functools.lru_cache(maxsize=4096)
def _rank(heading: str, role: str) -> int:
    (plain, likely, loose), text = _HEADINGS[role], squeezed(heading)
    if not text:
        return UNRELATED
    if text in plain:
        return PLAIN + plain.index(text)
    if re.fullmatch(likely, text):
        return LIKELY
    return LOOSE if re.fullmatch(loose, text) else UNRELATED


def means(heading: Any, *roles: str, loosely: bool = False) -> bool:
    return min(rank(heading, role) for role in roles) < (UNRELATED if loosely else LOOSE)


def kind_of(role: str) -> str:
    """The further columns of a role are "name 2", "name 3" and so on."""
    return role.partition(" ")[0]


def is_numeric(role: str) -> bool:
    return kind_of(role) not in ("name", "label", "scale", "type", "fixed", "concentrated", "prior")
