"""A kit's answer to the investigator: how many minutes, how many people, and at what price."""

from ..core.wording import label_of, larger_or_smaller, listed
from ..evaluation.cohort_records import Choice, Savings

_NOTICEABLE_LOSS = 1.05
_MINUTES_SOURCES = {
    "user": "The duration of today's scan is the one that you gave.",
    "sidecar": "The duration of today's scan comes from its sidecar.",
    "preset": "The duration of today's gated scan is assumed; --scan-minutes gives yours.",
    None: "No duration is known; --scan-minutes gives it.",
}
_SPREAD_SOURCES = {
    "user": "The spread between people is the one that you gave.",
    "spine-generic": (
        "The spread between people is that of healthy cords from C2 to C5 (Cohen-Adad et al. "
        "2021); --spread gives yours."
    ),
    None: "No spread between people is known for this anatomy; --spread gives it.",
}


def _minutes(savings: Savings, short: Choice) -> str:
    today = savings.reference
    saved = f"{today.volumes - short.volumes} of {today.volumes} volumes"
    if today.minutes and short.minutes:
        saved = f"{today.minutes - short.minutes:.1f} of {today.minutes:.1f} minutes ({saved})"
    losses = [
        f"{larger_or_smaller(ratio)} in {label_of(name)}"
        for name, ratio in short.detectable_change_ratio.items()
        if ratio > _NOTICEABLE_LOSS
    ]
    price = f" In return, the least change that it detects is {listed(losses)}." if losses else ""
    return f"The short table saves {'' if short.description else 'about '}{saved}.{price}"


def _people(savings: Savings) -> str:
    spread, today = savings.spreads[0], savings.reference.people[0]
    tables = {"the full-length table": savings.full_length, "the short one": savings.short}
    others = [f"{c.people[0]} with {n}" for n, c in tables.items() if c and c.people[0] != today]
    needs = (
        f"To find a change of {savings.change:g} % in {label_of(spread.quantity)} of "
        f"{spread.region}, you need {today} people in each of two groups"
    )
    if others:
        return f"{needs} today, and {listed(others)}."
    return f"{needs}, with any of these tables. A table saves people only in small regions."


def savings_in_words(savings: Savings) -> str:
    short = savings.short
    minutes = _minutes(savings, short) if short else "No shorter table is as precise as today's."
    return f"{minutes} {_people(savings)}" if savings.spreads else minutes


def savings_sources(savings: Savings) -> str:
    """Where the minutes and the spreads come from."""
    return f"{_MINUTES_SOURCES[savings.minutes_source]} {_SPREAD_SOURCES[savings.spread_source]}"
