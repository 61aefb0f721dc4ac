"""What a column's name suggests about its part in the study. No estimate depends on these."""

import re
from collections.abc import Sequence

import polars as pl

from tecvar_frames.parsing.text import is_text

_EVENT_WORDS = (
    r"event|churn(ed)?|died|death|dead|deceased|relapsed?|cancell?(ed|ation)?|fail(ed|ure)|"
    r"arrest(ed)?|defaulted|unsubscribed|observed|cens|status"
)
_NO_EVENT_WORDS = "censor(ed)?|alive|survived|retained|still active"
_HARM_WORDS = (
    r"(un ?subscri|un ?install|churn|cancel|refund|crash|bounce|abandon|complain|fail|error|"
    r"time ?out|delay|readmi|relapse|dropout|chargeback|defect|hospitali[sz]|infect|arrest)"
    r"(e?s|e?d|be[sd]?|ptions?|l?ations?|led|ment|ts?|ures?|ssions?|tted|ions?|rate)?|"
    r"unsubs?|opt(ed)? ?outs?|drop(ped)? ?(off|out)s?|attrition|latency|latencies|ttfb|lcp|"
    r"^lag$|lag ms|(input|frame|replication|consumer) lag|"
    r"(load|loading|response|wait|waiting|render|startup|delivery|handle|handling|queue|"
    r"processing|resolution|query|request) (times?|duration|ms|seconds|minutes)|elapsed ms|"
    r"time to first (byte|token)|(re)?buffering|rebuffers?|anrs?|oom|rage clicks?|exit rate|"
    r"(incident|outage|bug|violation|escalation|stock ?out|absence|dispute|accident)s?|"
    r"absent|lapsed|deactivated|downgrade[ds]?|injur(y|ies)|reoffended|recidivism|"
    r"length of stay|late (deliver(y|ies)|payments?)|cpa|cac|cpc|"
    r"downtime|fraud|spam|defaulted|default rate|delinquen(t|cy)|"
    r"deaths?|died|dead|mortality|adverse|pain|unemployed|costs?|returned items|return rate|"
    r"no ?shows?|loan defaults?|(is|was|paid|arrived|delivered) late|support tickets|^p ms$"
)
# With one of these before or after it, more may be better, as in days_to_churn and crash_free.
_REVERSING_BEFORE = (
    r"no|not|non|never|without|neg\w*|inverse|recover\w*|resolved|profit|margin|"
    r"\w+ (to|until|till|before|between|since|after|less|minus|net|excl\w*)"
)
_REVERSING_AFTER = (
    r"free|avoided|prevented|saved|savings?|reduction|relief|recover\w*|resolved|fixed|blocked|"
    r"caught|detected"
)
_CONTROL_WORDS = (
    r"control|ctrl|ctl|baseline|hold ?(out|back)|old|legacy|original|current|existing|status quo|"
    r"placebo|sham|psa|usual care|as usual|wait ?list|untreated|unexposed"
)
_NEUTRAL_WORDS = r"\w|the|group|arm|variant|variation|cell|bucket|exp(eriment)?|global|active|pure"
_USUAL_WORDS = "standard|base|regular|default|normal|usual|classic"
_TREATED_LABEL = r"(treat(ed|ment)?|exposed|intervention|experimental|challenger)( (\w|group|arm))?"
_CHANGED_WORDS = "new|variant|test"
_EARLIER_WORDS = "prior|prev(ious(ly)?)?|past|before|baseline|pre|ever|last"
_MOMENT_WORDS = "at|on|ts|timestamp|epoch|datetime|date|dt|ds|time|created|start(ed)?|when"
_PERIOD_WORDS = "minute|hour|day|week|period|slot|window|interval|block|shift"
_COUNTING_WORDS = "id|key|index|idx|number|num|no|bin|bucket|start|of (day|week)|[mun]?s|utc|local"
_SECONDS = {"minute": 60, "hour": 3_600, "day": 86_400, "week": 604_800}
_UNITS_OF_TIME = "(second|minute|hour|day|week|month|year)s"


def _spaced(name: str) -> str:
    return " ".join(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def _has(name: str, pattern: str) -> bool:
    return bool(re.search(rf"\b({pattern})\b", _spaced(name)))


def names_a_flag(name: str) -> bool:
    return bool(re.fullmatch(r"(is|has) .+|.+ flag", _spaced(name)))


def names_an_event(name: str) -> bool:
    """Or its absence, as `censored` does."""
    words = rf"((is|has|was) )?(\w+ )?({_EVENT_WORDS}|{_NO_EVENT_WORDS})( (flag|date|at|on))?"
    if _has(name, "status") and _spaced(name) not in ("status", "vital status", "event status"):
        return False
    return bool(re.fullmatch(words, _spaced(name))) and not _has(name, _EARLIER_WORDS)


def names_no_event(name: str) -> bool:
    return _has(name, _NO_EVENT_WORDS)


def names_a_time(name: str) -> bool:
    """A time until something happens, and not time_on_site or lifetime_value."""
    alone = rf"(fu)?time|duration|week|day|month|{_UNITS_OF_TIME}"
    lasting = rf"(tenure|lifetime|survival|follow ?up)( (in )?(time|{_UNITS_OF_TIME}))?$"
    within = rf"{lasting}|(time|{_UNITS_OF_TIME}) (to|until|till)"
    spent = rf"(time|{_UNITS_OF_TIME}) (active|subscribed|retained|observed|survived|alive)"
    return bool(re.fullmatch(alone, _spaced(name))) or _has(name, f"{within}|{spent}")


def may_be_a_time(name: str) -> bool:
    """It says so, or says nothing."""
    vague = len(_spaced(name)) <= 1 or _spaced(name) in ("outcome", "target", "value", "metric")
    return vague or names_a_time(name)


def names_a_date_of_birth(name: str) -> bool:
    return _has(name, r"birth ?(date|day|dt)|date ?of ?birth|dob|born") or _spaced(name) == "birth"


def names_an_assignment(name: str) -> bool:
    """Strict, as age_bucket and assigned_doctor are none."""
    words = r"assign(ed|ment)?|randomi[sz]ed|variant|arm|invited|offered|encouraged|itt"
    filler = r"is|was|to|ab|test|exp(eriment)?|trial|study|treat(ed|ment)?|group|id|name|flag"
    plain = all(re.fullmatch(f"{words}|{filler}", word) for word in _spaced(name).split())
    return plain and _has(name, words)


def names_take_up(name: str) -> bool:
    words = (
        r"took|take ?up|uptake|used|adopted|adhere(d|nce|nt)|compli(ed|ance|ant|er)|opened|clicked|"
        r"attended|received|participated|redeemed|exposed|saw|enrolled|installed|activated"
    )
    return _has(name, words)


def names_a_moment(name: str, dtype: pl.DataType) -> bool:
    """Return whether the column may say when each row happened, as `ordered_at` does."""
    # The time at which a row was exported says nothing of its assignment.
    is_export = _has(name, "loaded|updated|modified|inserted|ingested|exported|synced|etl")
    if is_export or names_a_date_of_birth(name):
        return False
    if dtype in (pl.Date, pl.Datetime) or is_text(dtype):
        return not is_text(dtype) or _has(name, f"{_MOMENT_WORDS}|{_PERIOD_WORDS}")
    # A rate, as in orders_per_day, ends in the same words as order_day does.
    clock = rf"((?!per )\w+ ){{0,2}}({_MOMENT_WORDS}|{_PERIOD_WORDS})( ({_COUNTING_WORDS}))*"
    return dtype.is_numeric() and bool(re.fullmatch(clock, _spaced(name)))


def seconds_in_a_unit(name: str) -> int | None:
    """Return the length of the period that a number counts, if it is named for one.

    A slot, which has no fixed length, counts as a day.
    """
    word = next((word for word in _PERIOD_WORDS.split("|") if _has(name, word)), None)
    return None if word is None else _SECONDS.get(word, _SECONDS["day"])


def names_a_harm(name: str) -> bool:
    """Return whether less of it is usually better, as of `churned`, but not of `days_to_churn`."""
    turned = (
        rf"({_REVERSING_BEFORE})\b.*\b({_HARM_WORDS})|({_HARM_WORDS})\b.*\b({_REVERSING_AFTER})"
    )
    return _has(name, _HARM_WORDS) and not _has(name, turned)


def control_among(labels: Sequence[str]) -> int | None:
    """Return the place of the arm that the words show to be the baseline, if they show one."""
    places = range(len(labels))
    found = [i for i in places if _names_a_control(labels[i], [*labels[:i], *labels[i + 1 :]])]
    if not found and len(labels) == 2:
        found = [i for i in places if not re.fullmatch(_TREATED_LABEL, _spaced(labels[i]))]
        if any(_has(label, _CHANGED_WORDS) for label in labels):
            return None
    # Beside 'standard', a label such as 'control_panel' may well be the change.
    rivals = [i for i in places if i not in found and _has(labels[i], _USUAL_WORDS)]
    return found[0] if len(found) == 1 and not rivals else None


def _names_a_control(label: str, others: Sequence[str]) -> bool:
    if label.strip().lower() in ("0", "0.0", "false", "no", "default", "none", "off", "disabled"):
        return True
    # 'No E-Mail' is the baseline of 'Mens E-Mail', but 'no fee' and 'no holdout' may be either.
    if lacks := re.fullmatch(r"(?:no|not|non|without) (.+)", _spaced(label)):
        is_offered = all(lacks[1] in _spaced(other) for other in others)
        return (is_offered or lacks[1] == "treatment") and not _has(label, _CONTROL_WORDS)
    if (word := re.search(rf"\b({_CONTROL_WORDS})\b", _spaced(label))) is None:
        return False
    # Any other word before it may change its meaning, as in cruise_control and remove_old_banner.
    is_plain = all(
        re.fullmatch(_NEUTRAL_WORDS, before) or all(_has(other, before) for other in others)
        for before in _spaced(label)[: word.start()].split()
    )
    return is_plain and not _has(label, "new|no|not|non|without")
