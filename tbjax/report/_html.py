"""report.html: one page, with its pictures inside it."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from markupsafe import Markup

from ..core._model import Model, name_of
from ..country._fit import CountryFit, comparison
from ..inference._implied import implied
from ..inference._result import Fit, Forecast, calibration_of
from ..inference._summary import headline, main_estimates, meanings
from ..inference.conditions._result import ConditionsFit
from ..inference.problem.targets._scatter import correlation_of
from ..inference.uncertainty._profile import Profiles
from ..models._builtin import BuiltIn
from ._page import Figure, Items, PageTable, Section, page
from ._plot import picture

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True)
class TwoLines:
    """A table's cell, such as a mean with its interval beneath it."""

    first: str
    second: str


def _cell(value: object) -> str:
    if isinstance(value, TwoLines):
        return Markup("{}<small>{}</small>").format(value.first, value.second)
    if not isinstance(value, float | np.floating):
        return str(value)
    size = abs(float(value))
    return "" if np.isnan(size) else format(value, ",.0f" if size >= 1e4 else ".6g" if size >= 1e3 else ".4g")


def section(
    title: str,
    note: str = "",
    image: bytes | None = None,
    table: "pd.DataFrame | None" = None,
    items: Iterable[str] = (),
    warnings: Iterable[str] = (),
) -> Section:
    warned, listed = list(warnings), list(items)
    blocks = [
        note,
        warned and Items(warned, are_warnings=True),
        image and Figure("", title, image),
        table is not None
        and PageTable("", title, list(table.columns), table.astype(object).to_numpy().tolist()),
        listed and Items(listed),
    ]
    return Section(title, list(filter(None, blocks)))


def report(title: str, lead: str, warnings: Iterable[str], sections: list[Section]) -> str:
    return page(title, lead, [section("", warnings=warnings), *sections], _cell)


def sources_section(files: list[dict[str, str]], more: Iterable[str] = ()) -> Section:
    return section(
        "Sources", items=[*more, *(f"{source['file']}, SHA-256 {source['sha256']}" for source in files)]
    )


def limits_section(model: Model) -> list[Section]:
    return (
        [section("Limits of this model", items=model.limits)]
        if isinstance(model, BuiltIn) and model.limits
        else []
    )


def fit_page(
    fit: Fit,
    drawn: bytes,
    files: list[dict[str, str]],
    forecast: Forecast | None,
    profiles: Profiles | None,
    credit: str,
) -> str:
    calibration = calibration_of(fit)
    uncertainty, model = calibration.uncertainty, calibration.setup.model
    errors = "; ".join(f"{name} {error:.1%}" for name, error in fit.errors.items())
    quality = f"Median absolute error: {errors}. AIC {fit.aic:.1f}, BIC {fit.bic:.1f}."
    sections = [
        section("Data and fit", quality, drawn),
        section("Residuals", image=picture(fit, show="residuals")),
    ]
    method = f"Medians of the posterior, with 95% intervals ({uncertainty.method})." if uncertainty else ""
    sections.append(section("Estimates", method, table=main_estimates(calibration).reset_index()))
    if uncertainty and calibration.setup.uses_priors:
        sections.append(section("Prior and posterior", image=picture(fit, show="priors")))
    if uncertainty and uncertainty.findings:
        sections.append(section("What the data do not determine", items=uncertainty.findings))
    if implied(calibration):
        note = "Medians and 95% intervals. What was not observed rests on the model and its priors."
        sections.append(section("What the fit implies", note, picture(fit, show="implied")))
    if fit.r0().r0.notna().any():
        note = "With the parameters held at their values at each time, and without imported infection."
        sections.append(section("R0 over time", note, picture(fit, show="r0")))
    if calibration.setup.trends:
        sections.append(section("Trends", image=picture(fit, show="trends")))
    if profiles:
        sections.append(section("Profiles", image=picture(profiles)))
    if forecast:
        sections.append(
            section("Forecast", "lo and hi are a 95% predictive interval.", table=forecast.to_frame())
        )
    note = (
        "Prior and posterior are 95% intervals, over all times or groups. A parameter with neither was fixed."
    )
    sections.append(
        section("The model", note, picture(model), meanings(calibration) if model.parameters else None)
    )
    sections += limits_section(model)
    about = [credit, f"Model: {name_of(model)}. {getattr(type(model), 'citation', '')}"]
    about += [
        f"{target.name}: {target.series.name or 'a series'}, "
        + ("its own likelihood" if callable(target.likelihood) else f"{target.likelihood} likelihood")
        + f", errors of neighbouring periods correlated by {correlation_of(target):g}"
        * bool(correlation_of(target))
        for target in fit.targets
    ]
    about.append(
        ", ".join(f"{name} {version}" for name, version in fit.versions.items()) + f"; seed {fit.seed}"
    )
    sections.append(sources_section(files, filter(None, about)))
    lead = headline(calibration).partition(": ")[2].capitalize()
    return report(f"Fit of {name_of(model)}", lead, fit.warnings, sections)


def groups_page(
    summary: "pd.DataFrame", model: Model, drawn: bytes, files: list[dict[str, str]], column: str
) -> str:
    shown = [
        name
        for name in summary
        if name in ("group", "status", "message") or name.startswith(("r0_", "error_"))
    ]
    failed = (summary.status == "failed").sum()
    lead = f"{summary.converged.sum()} of {len(summary)} groups converged, and {failed} failed."
    sections = [
        section("Data and fit", image=drawn),
        section("Groups", table=summary[shown]),
        *limits_section(model),
        sources_section(files),
    ]
    return report(f"A fit for each {column}", lead, [], sections)


def countries_page(
    summary: "pd.DataFrame", model: Model, countries: Mapping[str, CountryFit], files: list[dict[str, str]]
) -> str:
    failures = [
        f"{row.group}: {row.status}. {row.message}" for row in summary[~summary.converged].itertuples()
    ]
    sections = limits_section(model)
    for code, country in countries.items():
        note = "Medians and 95% intervals of the model, beside outside figures. Those with open marks were not fitted."
        free = meanings(calibration_of(country.fit)).query("posterior != ''").drop(columns="value")
        sections += [
            section(
                f"{country.name} ({code})",
                note,
                picture(country),
                comparison(country),
                country.notes,
                country.fit.warnings,
            ),
            section(f"{country.name}: what was fitted", "95% intervals, over all times.", table=free),
        ]
    lead = f"{summary.converged.sum()} of {len(summary)} countries converged. Read the warnings of each."
    return report("Country fits", lead, failures, [*sections, sources_section(files)])


def conditions_page(fit: ConditionsFit, drawn: bytes) -> str:
    method = (
        "Medians of the posterior, with 95% intervals, by Metropolis chains. Where the problem gives no prior, it is "
        "uniform between the bounds on the parameter's scale."
    )
    sections = [
        section(
            "Data and fit",
            f"Bands are 95% predictive intervals. AIC {fit.aic:.1f}, BIC {fit.bic:.1f}.",
            drawn,
        ),
        section("Residuals", image=picture(fit, show="residuals")),
        section("Estimates", method if fit.intervals else "", table=fit.estimates().reset_index()),
        *(
            [section("What the data do not determine", items=fit.identifiability)]
            if fit.identifiability
            else []
        ),
        section("Starts", "Where each start ended, from the best to the worst.", picture(fit, show="starts")),
        sources_section(fit.sources, [", ".join(map(" ".join, fit.versions.items())) + f"; seed {fit.seed}"]),
    ]
    return report(f"Fit of {fit.name}", fit.headline, fit.warnings, sections)
