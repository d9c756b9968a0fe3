"""The sweeps as Markdown, and the paper's claims judged by them."""

from collections.abc import Iterator
from itertools import pairwise
from statistics import mean

from demos.markdown import number, table
from demos.paper.experiments import Study
from demos.paper.sweeps import Sweep, break_even

Claim = tuple[str, str, bool]
"""What the paper says, what was measured, and whether they agree."""


def sweeps(study: Study) -> str:
    """Steps and times of each scheme."""

    def row(sweep: Sweep) -> list[object]:
        counts = [sweep.label, _range(sweep), f"{max(sweep.residuals):.1e}"]
        if sweep.failures:
            return [*counts, *"–" * 5]
        times = [number(1e3 * mean(sweep.seconds)), number(sweep.offline)]
        even = [_even(sweep, study.sweep(peer)) if sweep.size else "–" for peer in _PEERS]
        return [*counts, *times, number(sweep.cumulative[-1]), *even]

    header = ["Scheme", "Steps", "Worst residual", "A solve, ms", "Offline, s", "Total, s"]
    header += [f"Break-even, {peer}" for peer in _PEERS]
    facts = f"{study.cells}³, {study.unknowns:,} unknowns, {len(study.main[0].seconds)} random μ"
    text = f"{study.title} on {facts}, {study.ranks} rank{'s' * (study.ranks > 1)}.\n\n"
    text += table(header, map(row, study.main))
    if study.variants:
        rows = ([s.label, _range(s), f"{max(s.residuals):.1e}"] for s in study.variants)
        text += f"\n\nVariants, at the first {len(study.variants[0].seconds)} of them.\n\n"
        text += table(header[:3], rows)
    return text


def claims(studies: dict[str, Study]) -> str:
    """Those that the studies at hand can judge."""
    judges = {"case1": [_case1, _either], "case2": [_case2, _either], "large": [_large]}
    rows = [
        [f"{study.title}: {claim}", measured, "holds" if holds else "**does not hold**"]
        for name, study in studies.items()
        for judge in judges[name]
        for claim, measured, holds in judge(study)
    ]
    return table(["The paper's claim", "Measured", "Verdict"], rows)


_PEERS = ("CG", "GAMG-CG")


def _case1(study: Study) -> Iterator[Claim]:
    for sweep, share in zip(_all(study, "RBCG"), (2, 10), strict=True):
        claim = f"with N = {sweep.size}, RBCG needs 1/{share} of CG's steps"
        yield _fewer(claim, sweep, study.sweep("CG"), share)
    printed = study.variants[0]
    yield f"RBCG as printed converges with N = {printed.size}", *_converges(printed)


def _case2(study: Study) -> Iterator[Claim]:
    for sweep in (sweep for sweep in study.main if sweep.size):
        peer = study.sweep("GAMG-CG")
        yield _fewer(
            f"with N = {sweep.size}, {sweep.scheme} needs no more steps than multigrid CG",
            sweep,
            peer,
        )


def _either(study: Study) -> Iterator[Claim]:
    gamg, last = study.sweep("GAMG-CG"), _all(study, "RBCG")[-1]
    worst = max(max(sweep.residuals) for sweep in study.main if sweep.size)
    reached = not any(sweep.failures for sweep in study.main if sweep.size)
    yield "RBI and RBCG reach full accuracy on any basis", f"worst residual {worst:.1e}", reached
    for scheme in ("RBI", "RBCG"):
        counts = [_steps(sweep) for sweep in study.sizes if sweep.scheme == scheme]
        falling = counts == sorted(counts, reverse=True)
        yield f"{scheme}'s steps fall as N grows", ", ".join(map(number, counts)), falling
    yield _fewer("RBCG needs no more steps than RBI", study.sweep("RBCG"), study.sweep("RBI"))

    first = study.sweep("RBCG")
    costs = [1e3 * sum(sweep.seconds) / max(sum(sweep.steps), 1) for sweep in (first, gamg)]
    measured = f"{number(costs[0])} ms against {number(costs[1])}, its set-up included"
    yield "a step of RBCG costs less than one of multigrid CG", measured, costs[0] < costs[1]
    yield _faster("is orders of magnitude (100×) faster than multigrid CG", last, gamg, 100)
    yield _faster("is faster than CG", last, study.sweep("CG"), 1)
    yield _negligible(last)

    adaptive, by_residual = study.variants[2:4]
    few = len(by_residual.steps)
    counts = [mean(_all(study, "RBCG")[1].steps[:few]), _steps(by_residual)]
    measured = f"{number(counts[0])} steps against {number(counts[1])} at N = {by_residual.size}"
    claim = "the L1 indicator does as well as the residual (within a quarter, or a step)"
    yield claim, measured, counts[0] <= max(1.25 * counts[1], counts[1] + 1)
    gains = [a / b for history in adaptive.histories for a, b in pairwise(history)]
    measured = f"the least gain is {number(min(gains))}" if gains else "no step was needed"
    claim = "adaptive N makes each step gain γ = 10"
    yield claim, measured, not adaptive.failures and all(gain >= 10 for gain in gains)


def _large(study: Study) -> Iterator[Claim]:
    ours, gamg = study.sweep("RBCG"), study.sweep("GAMG-CG")
    claim = f"on {study.unknowns:,} unknowns, RBCG needs no more steps than multigrid CG"
    yield _fewer(claim, ours, gamg)
    yield _faster(f"is faster than multigrid CG on {study.cells}³", ours, gamg, 1)
    claim, measured, holds = _negligible(ours)
    yield f"with samples from a coarse mesh, {claim}", measured, holds


def _fewer(claim: str, ours: Sweep, theirs: Sweep, factor: float = 1) -> Claim:
    measured = f"{number(_steps(ours))} steps against {number(_steps(theirs))}"
    return claim, measured, not ours.failures and factor * _steps(ours) <= _steps(theirs)


def _faster(claim: str, ours: Sweep, theirs: Sweep, factor: float) -> Claim:
    total, online = (
        theirs.cumulative[-1] / ours.cumulative[-1],
        sum(theirs.seconds) / sum(ours.seconds),
    )
    measured = f"{number(total, '×')} with the offline stage, {number(online, '×')} without"
    return (
        f"with N = {ours.size}, {ours.scheme} {claim}",
        measured,
        not ours.failures and total >= factor,
    )


def _negligible(sweep: Sweep) -> Claim:
    share = sweep.offline / sweep.cumulative[-1]
    measured = f"{share:.0%} of the time for {len(sweep.seconds)} solves at N = {sweep.size}"
    return "the offline stage is negligible (under a tenth)", measured, share < 0.1


def _converges(sweep: Sweep) -> tuple[str, bool]:
    return f"{_range(sweep)}; worst residual {max(sweep.residuals):.1e}", not sweep.failures


def _all(study: Study, scheme: str) -> list[Sweep]:
    return [sweep for sweep in study.main if sweep.scheme == scheme]


def _steps(sweep: Sweep) -> float:
    return mean(sweep.steps)


def _range(sweep: Sweep) -> str:
    failed = f" (**{sweep.failures} of {len(sweep.steps)} failed**)" if sweep.failures else ""
    return f"{min(sweep.steps):,} to {max(sweep.steps):,}{failed}"


def _even(ours: Sweep, theirs: Sweep) -> object:
    return break_even(ours.cumulative, theirs.cumulative) or "never"
