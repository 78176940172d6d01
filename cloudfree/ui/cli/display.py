"""The result, as the terminal shows it."""

import json
import shlex
import sys
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from rich.filesize import decimal

from cloudfree.io.locations import folder_of, printable

_MOST_LINES = 10


def show(flow: str, summary: Mapping[str, Any], as_json: bool) -> None:
    """Print a summary, as JSON or for a person. Warnings go to stderr either way."""
    for warning in summary["warnings"]:
        print(printable(f"Warning: {warning}"), file=sys.stderr)
    if as_json:
        print(json.dumps(summary, indent=1))
        return
    skipped = summary.get("scenes", {}).get("skipped", [])
    for each in skipped[:_MOST_LINES]:
        print(printable(f"Skipped {each['id']}: {each['reason']}"))
    if len(skipped) > _MOST_LINES:
        print(f"Skipped {len(skipped) - _MOST_LINES} more.")
    lines = _dry_run(summary) if summary.get("dry_run") else _RESULTS[flow](summary)
    print(printable("\n".join(lines)))


def show_demo(composite: Mapping[str, Any], year: Mapping[str, Any], as_json: bool) -> None:
    """The composite's summary, and then that of the year, which in JSON is its key ``year``."""
    show("composite", {**composite, "year": year}, as_json)
    if not as_json:
        lines = (line for line in _composite(year) if not line.startswith(("Image:", "  ")))
        print("\nA whole image for every month of a year, by --recipe monthly-series:")
        print("\n".join(lines))


def _dry_run(summary: Mapping[str, Any]) -> Iterator[str]:
    yield f"{'date':<12}{'platform':<14}{'cloud':>6}{'download':>11}  scenes"
    for each in summary["passes"]:
        cloud = "?" if each["cloud_cover"] is None else f"{each['cloud_cover']:.0f}%"
        scenes = each["scenes"][0] + (
            f" and {len(each['scenes']) - 1} more" if each["scenes"][1:] else ""
        )
        size = decimal(each["download_bytes"]) if each["download_bytes"] else "-"
        yield f"{each['date']:<12}{each['platform']:<14}{cloud:>6}{size:>11}  {scenes}"
    grid, size = summary["grid"], summary["download_bytes"]
    used, bands = summary["scenes"]["used"], ", ".join(summary["bands"])
    yield f"{used} {summary['sensor']} scenes in {len(summary['passes'])} passes."
    for each in summary["checks"]:
        yield f"  {'All' if each['scenes'] == used else each['scenes']} of them: {each['text']}"
    if history := summary["history"]["passes"]:
        yield f"{history} more passes, within {summary['history']['days']} days, serve as history."
    crs = grid["crs"] if grid["crs"].startswith("EPSG") else "a CRS with no EPSG code"
    yield f"Output: {grid['width']} x {grid['height']} pixels in {crs}; {bands}."
    yield f"Download: about {decimal(size)}, less what is overcast." if size else "Download: none."


def _composite(summary: Mapping[str, Any]) -> Iterator[str]:
    from cloudfree.outputs.report.html import percent

    yield from _table(summary.get("ranking", []))
    scenes, chunks, figures = summary["scenes"], summary["chunks"], summary["assessment"]
    yield (
        f"Used {scenes['used']} of {scenes['found']} scenes. Coverage "
        f"{percent(figures['coverage'])}, median clear observations "
        f"{figures['clear_count']['median']}. "
        f"Chunks: {chunks['computed']} computed, {chunks['cached']} cached."
    )
    if estimates := figures["estimates"]:
        rmse = "not measured" if estimates["rmse"] is None else f"{estimates['rmse']:.3f}"
        yield (
            f"Estimated, because it was not seen: {percent(figures['estimated'])}. RMSE of the "
            f"estimates: {rmse}."
        )
    words = Counter(each["assessment"]["verdict"] for each in summary["products"])
    tally = ", ".join(f"{count} {word}" for word, count in words.most_common())
    yield f"Verdict: {figures['verdict']}." + (
        f" The images are {tally}." if len(words) > 1 else ""
    )
    yield from (f"  {line}" for line in figures["advice"])
    yield f"Map:    cloudfree view {shlex.quote(folder_of(summary['report']))}"
    for product in summary["products"]:
        yield f"Image:  {product['image']}"
        if "visual" in product:
            yield (f"Visual: {product.get('visual')}")
    for each in summary["series"]:
        yield from (f"Series: {each[kind]}" for kind in ("image", "animation") if kind in each)
    yield f"Report: {summary['report']}"


def _classify(summary: Mapping[str, Any]) -> Iterator[str]:
    for each in summary["classes"]:
        shares = each["shares"]
        cloud = shares["cloud"] + shares["thin cloud"]
        yield f"{each['date']}  cloud {cloud:4.0%}  shadow {shares['shadow']:4.0%}  {each['image']}"


def _table(rows: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    from cloudfree.outputs.findings import cell

    lines = [list(row) for row in rows[:1]] + [list(map(cell, row.values())) for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        yield "  ".join(
            text.ljust(width) for text, width in zip(line, widths, strict=True)
        ).rstrip()


def _train(summary: Mapping[str, Any]) -> Iterator[str]:
    samples, models = summary["samples"], summary["models"]
    held_out = f"{samples['test_pixels']:,} pixels, held out by {samples['split']}"
    yield f"{models[0]['measure'].capitalize()} on {held_out}:"
    columns = {
        "model": "kind",
        "overall": "overall_accuracy",
        "kappa": "kappa",
        "s/Mpx": "seconds_a_megapixel",
    }
    yield from _table([{title: each[key] for title, key in columns.items()} for each in models])
    yield f"Best: {summary['best']}. Use it with --mask {summary['model']}"


def _assess(summary: Mapping[str, Any]) -> Iterator[str]:
    if "products" in summary:
        yield from _composite(summary)
    else:
        yield from (*_table(summary["table"]), summary["headline"], f"Report: {summary['report']}")


_RESULTS = {"composite": _composite, "classify": _classify, "train": _train, "assess": _assess}
