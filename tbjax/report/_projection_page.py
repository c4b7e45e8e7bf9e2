"""report.html of a projection or a funding plan."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._printable import rounded
from .._version import __version__
from ..core._model import name_of
from ..policy._comparison import REACHED
from ..policy._projection import Projection, comparison_of, packages_remark, recommended
from ..policy._scenario import BASELINE
from ..policy._tornado import SPREAD, result_title
from ..policy.budgets._plan import (
    PLAN,
    FundingPlan,
    averts,
    how_sure,
    mean_and_interval,
    question,
    shopping_list,
    what_it_averts,
)
from ._html import TwoLines, limits_section, report, section, sources_section
from ._page import Section
from ._projection_tables import Origin, model_assumptions, scenario_assumptions, warnings_of

_MEANS = "Means, with 95% intervals."
_LEFT_OUT = (
    "The intervals cover the fit and any intervals given for prices. They leave out how well each programme is assumed "
    "to work, whether it can be delivered, and anything new that happens. The tornado diagram shows the first."
)
_HEALTH = ("cases", "deaths", "notifications", "cases_averted", "deaths_averted", "dalys_averted")
_TITLES = {"dalys_averted": "DALYs averted", "patients": "patients reached", "screened": "people screened"}


def chosen_scenario(result: Projection | FundingPlan) -> str:
    return PLAN if isinstance(result, FundingPlan) else recommended(result)


def answer(result: Projection | FundingPlan) -> list[str]:
    """The recommendation, and how sure it is."""
    if isinstance(result, FundingPlan):
        return [question(result), *what_it_averts(result), *how_sure(result), _LEFT_OUT]
    name, economics = recommended(result), result.economics
    if name == BASELINE:
        return ["No scenario changes anything, so this is the baseline alone."]
    if economics is None:
        averted = {own: result.averted(own) for own in result.cases}
        most = np.mean(averted[name] >= np.max(list(averted.values()), 0))
        said = f'No scenario has a price. "{name}" averts the most cases, in {most:.0%} of draws.'
        return [said, averts(result, name), _LEFT_OUT]
    lines, chances = [], economics.acceptability(economics.thresholds)
    for value in economics.thresholds:
        benefits = economics.net_benefit(value)
        best = max(benefits, key=lambda own: benefits[own].mean())
        advice = "buy nothing more" if best == BASELINE else f'choose "{best}"'
        said = f"If a DALY is worth {rounded(value)}, {advice}. That is the best in {chances.loc[value, best]:.0%}"
        worth = f", and worth its cost in {np.mean(benefits[best] > 0):.0%}" * (best != BASELINE)
        lines.append(f"{said} of draws{worth}.")
    return [
        *lines,
        f'The rest of this page follows "{name}". {averts(result, name)}',
        *filter(None, [packages_remark(result)]),
        _LEFT_OUT,
    ]


def title_for(result: Projection | FundingPlan, origin: Origin) -> str:
    kind = "Funding plan" if isinstance(result, FundingPlan) else "Projection"
    return f"{kind} for {origin.name}" if origin.name else kind


def projection_page(result: Projection | FundingPlan, pictures: Mapping[str, bytes], origin: Origin) -> str:
    projection = result.projection if isinstance(result, FundingPlan) else result
    compared, name, (lead, *said) = comparison_of(projection), chosen_scenario(result), answer(result)
    if isinstance(result, FundingPlan):
        sections = [
            section("What to buy", table=shopping_list(result)),
            section("", image=pictures["plan.png"]),
        ]
        sections.insert(1, section("", items=said))
    else:
        lead, sections = f"Through {projection.years[-1]}.", [section("Recommendation", items=[lead, *said])]
    note = "For scale, each scenario is also shown alone and in full, whatever that costs." * (
        result is not projection
    )
    sections.append(section("Cases and deaths", note, pictures["projection.png"]))
    sections += _yearly_sections(projection, name)
    if len(compared.mixes) > 1:
        sections.append(
            _scenarios_section(projection, result is projection, pictures.get("projection_costs.png"))
        )
    if "tornado.png" in pictures:
        note = (
            f"{result_title(compared)}, as each assumption alone moves. Assumed effects move by {SPREAD:.0%}, along "
            "exact gradients through the epidemic. Prices move over their intervals, or else by as much. A fitted "
            "parameter moves over its 95% interval with the others following, as they do in the posterior. "
            "Weak ones are left out."
        )
        sections.append(section("What the answer depends on", note, pictures["tornado.png"]))
    if len(stated := scenario_assumptions(projection)):
        sections.append(section("Assumptions of the scenarios", table=stated))
    fit = compared.simulator.fit
    note = (
        "Prior and posterior are 95% intervals, over all times or groups. A parameter with neither was fixed."
    )
    about = f"Model: {name_of(fit.model)}; {len(projection.cases[BASELINE])} posterior draws; tbjax {__version__}."
    sections += [
        section("Assumptions of the model", note, table=model_assumptions(projection), items=origin.notes),
        *limits_section(fit.model),
        sources_section(list(origin.files), [about]),
    ]
    return report(title_for(result, origin), lead, warnings_of(projection), sections)


def _yearly_sections(projection: Projection, name: str) -> list[Section]:
    compared = comparison_of(projection)
    own = compared.quantities(name)

    def table(keys: list[str]) -> pd.DataFrame:
        """Up to the last year that has anything."""
        count = 1 + np.flatnonzero(np.any([own[key] for key in keys], (0, 1)))[-1]
        shown = {
            _title(key): [_estimate(draws) for draws in (*own[key].T[:count], own[key].sum(1))]
            for key in keys
        }
        return pd.DataFrame({"year": [*map(str, compared.shown_years[:count]), "all"]} | shown)

    used = [key for key, draws in own.items() if draws.any()]
    money = [
        key
        for key in used
        if key.startswith("cost[") or key.split("_")[0] in ("extra", "gross", "care", "net")
    ]
    parts = {
        "The plan, year by year" if name == PLAN else f'"{name}", year by year': [
            key for key in _HEALTH if key in used
        ],
        "People reached": [key for key in REACHED if key in used],
        "Costs, not discounted": [key for key in money if not key.endswith("_discounted")],
        "Costs, discounted": [key for key in money if key.endswith("_discounted")],
    }
    notes = [
        f"{_MEANS} DALYs here are not discounted. yearly.csv and projection.xlsx have every scenario, unrounded.",
        _MEANS,
        f"{_MEANS} Gross spending is the programmes' costs and the extra care. Net cost takes off the care saved.",
        f"{_MEANS} " + (projection.economics.basis.partition(". ")[0] + "." if projection.economics else ""),
    ]
    return [
        section(title, note, table=table(keys)) for (title, keys), note in zip(parts.items(), notes) if keys
    ]


def _estimate(draws: Float[np.ndarray, " draw"]) -> TwoLines:
    mean, _, interval = mean_and_interval(draws).partition(" (")
    return TwoLines(mean, interval.removesuffix(")"))


def _title(key: str) -> str:
    key = key.removesuffix("_discounted")
    return key[5:-1] if key.startswith("cost[") else _TITLES.get(key, key.replace("_", " "))


def _scenarios_section(projection: Projection, are_rivals: bool, image: bytes | None) -> Section:
    compared, economics = comparison_of(projection), projection.economics
    verdicts = economics.to_frame() if economics else None
    titles = {
        "cases_averted": "cases averted",
        "deaths_averted": "deaths averted",
        "gross_spending": "gross spending",
    }
    titles |= {"dalys_averted_discounted": "DALYs averted*", "net_cost_discounted": "net cost*"}
    rows = []
    for name in verdicts.index if verdicts is not None and are_rivals else compared.mixes:
        own = compared.quantities(name)
        row = {"scenario": name} | {
            title: _estimate(own[key].sum(1)) for key, title in titles.items() if key in own
        }
        if verdicts is not None:
            ratio, *ends = (verdicts[f"cost_per_daly{end}"][name] for end in ("", "_lo", "_hi"))
            row["cost per DALY*"] = TwoLines(
                rounded(ratio), " to ".join(map(rounded, ends)) * bool(ends[0] <= ends[1])
            )
            row |= {"ICER*": verdicts.dominance[name] or rounded(verdicts.icer[name])} if are_rivals else {}
        rows += [row] * (name != BASELINE)
    note = f"Against the baseline, through {projection.years[-1]}. {_MEANS}"
    note += " Ratios are of the means. * Discounted." * bool(economics)
    title = "All scenarios" if are_rivals else "The plan, and each scenario alone and in full in its years"
    return section(title, note, image, pd.DataFrame(rows))
