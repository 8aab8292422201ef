"""What a reader sees first: five lines on a study, and every claim against every study."""

from collections.abc import Sequence

from benchmarks.reporting import claims
from benchmarks.reporting.claims import Verdict
from benchmarks.reporting.grouping import Study
from benchmarks.reporting.markup import Grid, markdown, markdown_text
from benchmarks.reporting.tables import figure

_MOST_NAMED = 3


def five_lines(study: Study, verdicts: Sequence[Verdict]) -> list[str]:
    """What was run, what came out best, what held, what did not, and what stays open."""

    def listed(*outcomes: str) -> str:
        parts = []
        for outcome in outcomes:
            if texts := [f"“{each.claim.text}”" for each in verdicts if each.outcome == outcome]:
                named = ", ".join(texts) if len(texts) <= _MOST_NAMED else f"{len(texts)} claims"
                parts.append(f"{outcome} for {named}")
        return "; ".join(parts) or "none"

    shown = {entry: None for layout in study.layouts for entry in layout.entries}
    rivals = [e for e in shown if e.system.kind != "oracle" and "si_sdri" in e.means]
    best = "no separator was scored on SI-SDRi"
    if top := max(rivals, key=lambda entry: entry.means["si_sdri"].value, default=None):
        best = f"{top.full_name}, with {figure(top.means['si_sdri'].value, 'si_sdri')} dB SI-SDRi"
    systems = len({entry.name for entry in shown})
    left = sum(verdict.outcome not in claims.DECIDED for verdict in verdicts)
    return [
        f"Run: {systems} system{'s' * (systems != 1)}; {study.caption}.",
        f"Highest mean: {best}.",
        f"Held: {listed(claims.REPRODUCED, claims.SMALLER)}.",
        f"Did not hold: {listed(claims.REVERSED, claims.NO_DIFFERENCE)}.",
        f"Open: {left} of the {len(verdicts)} claims, which these runs cannot decide.",
    ]


def index(judged: Sequence[tuple[Study, Sequence[Verdict]]]) -> str:
    """The body of `reports/README.md`. A study that only checks a set-up is left out."""
    real = [
        (s, verdicts) for s, verdicts in judged if not (s.test_set.synthetic and s.test_set.speech)
    ]
    real = [(study, verdicts) for study, verdicts in real if study.scale != "smoke"]
    links = [
        f"- [{markdown_text(s.name)}]({s.name}/README.md): {markdown_text(s.caption)}"
        for s, _ in real
    ]
    columns = [(s, vs) for s, vs in real if any(v.outcome != claims.NOT_TESTED for v in vs)]
    grid = Grid(
        title="Every claim against every study",
        headings=["Claim", "Paper", *(study.name for study, _ in columns)],
        rows=[
            [row[0].claim.text, signed(row[0].theirs, row[0].claim.metric), *map(_cell, row)]
            for row in zip(*(verdicts for _, verdicts in columns), strict=True)
        ],
        notes=[
            "Figures are differences in the claim's metric, which is SI-SDR in dB unless the "
            "study's report names another. The intervals and the rule for verdicts are there.",
            "A verdict on generated voices says nothing about speech, and none holds at the "
            "paper's scale.",
        ],
        text_columns=2 + len(columns),
    )
    return (
        "\n\n".join(["# Reports", "\n".join(links), markdown(grid) if columns else ""])
        if real
        else ""
    )


def signed(difference: float | None, metric: str) -> str:
    """A difference with its sign, or a dash if there is none."""
    return "–" if difference is None else figure(difference, metric, "+")


def _cell(verdict: Verdict) -> str:
    if verdict.ours is None:
        return "–"
    return f"{verdict.outcome} ({signed(verdict.ours.value, verdict.claim.metric)})"
