"""A table of figures beside their targets, printed as they come."""

from markdown import figure


def print_row(what: str, measured: str, target: str, verdict: str) -> None:
    print(f"| {what:52} | {measured:36} | {target:14} | {verdict:10} |", flush=True)


def print_heading() -> None:
    print_row("What", "Measured", "Target", "")
    print_row(*["---"] * 4)


def judge(what: str, measured: str, target: str, met: bool) -> None:
    print_row(what, measured, target, "met" if met else "**missed**")


def judge_ceiling(what: str, value: float, ceiling: float, unit: str) -> None:
    judge(what, figure(value) + unit, f"under {ceiling}{unit}", value < ceiling)


def judge_growth(what: str, before: float, after: float, unit: str, most: float) -> None:
    measured = f"{after / before:.2f} times: {figure(before)} to {figure(after)} {unit}"
    judge(what, measured, f"at most {most}", after / before <= most)
