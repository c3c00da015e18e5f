"""The tables of the studies as text."""

import pandas as pd

_TITLES = {
    "real": "Share of 95% intervals that cover the population's value",
    "coverage": "Share of 95% intervals that cover the true value (an undefined one does not)",
    "raters": "95% intervals for the ICC: the share that cover it, their median width, and the\n"
    "share whose lower limit is useless, being under a tenth of the truth",
    "size": "Share of true hypotheses rejected at the 5% level",
}


def _text(table: pd.DataFrame) -> str:
    return str(table.to_string(index=False, float_format="%.3f", na_rep="-"))


def paper_text(table: pd.DataFrame) -> str:
    blocks = []
    for (number, design), part in table.groupby(["table", "design"]):
        shown = part[["case", "method", "level", "ratio", "printed", "simulated", "se"]]
        shown = shown.astype({"level": str, "ratio": str}).assign(
            **{" ": part["agrees"].map({True: "", False: "differs"})}
        )
        blocks.append(f"Table {number}, {design}: rejection rates\n{_text(shown)}")
    blocks.append(
        f"{table['agrees'].sum()} of {len(table)} cells are within three standard errors of the "
        "difference, plus rounding."
    )
    return "\n\n".join(blocks)


def rates_text(study: str, table: pd.DataFrame) -> str:
    blocks = [_TITLES[study]]
    if "robust_width" in table:
        blocks[0] += "\nA width is the median ratio to that of normal theory's interval"
    for (design, levels), part in table.groupby(["design", "levels"], sort=False):
        blocks.append(
            f"{design}, {levels} levels\n{_text(part.drop(columns=['design', 'levels']))}"
        )
    return "\n\n".join(blocks)
