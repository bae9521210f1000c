"""Results as Markdown tables and as a chart."""

from typing import Any

from .bench import Result
from .contenders import BASELINE, OURS, PEERS

COLUMNS = {
    "cpu_us": "CPU µs a request",
    "rps": "requests/s",
    "p99_ms": "p99 ms",
    "mib_per_s": "MiB/s",
    "runs_per_minute": "runs a minute",
    "cpu_s": "CPU s",
    "first_byte_p99_ms": "p99 first byte, ms",
    "warm_ms": "a warm client, ms",
    "cold_crowd_s": "20 cold clients, s",
    "failures": "failed requests",
    "upstream_mib": "MiB from upstream",
    "page_ms": "ms a page",
    "lag_p99_ms": "p99 lag, ms",
    "lag_p50_ms": "median lag, ms",
    "request_hit_percent": "% of requests hit",
    "byte_hit_percent": "% of bytes hit",
    "written_mib": "MiB written",
    "peak_disk_mib": "most MiB on disk",
    "fetches": "origin fetches",
    "memory_mib": "memory MiB",
    "stored_percent": "% read back",
    "bytes_per_object": "bytes an object",
    "restart_s": "first hit after a restart, s",
    "crash_restart_s": "after kill -9, s",
}
COLOURS = {OURS: "#0b7285", BASELINE: "#66b2bf"} | dict(
    zip(PEERS, ["#868e96", "#a0a7ae", "#b8bec4", "#ced4da"], strict=True)
)


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def table(title: str, result: Result) -> str:
    """The first figure comes with its lowest and highest round, and with its ratio to the first row's."""
    first, *others = [figure for figure in COLUMNS if any(figure in row for row in result.values())]
    base = next(iter(result.values()))[first]
    lines = [["", COLUMNS[first], "range", "ratio", *(COLUMNS[figure] for figure in others)]]
    lines.append(["---", *["--:"] * (len(lines[0]) - 1)])
    for name, row in result.items():
        rounds = [one[first] for one in row["rounds"]]
        lead = [name, number(row[first]), f"{number(min(rounds))}–{number(max(rounds))}", f"{row[first] / base:.2f}"]
        lines.append(lead + [number(row[figure]) if figure in row else "" for figure in others])
    chosen = [f"{name} `{row['tuning']}`" for name, row in result.items() if row.get("tuning")]
    below = f"\nCheapest settings: {', '.join(chosen)}\n" if chosen else ""
    return f"### {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines) + below


def markdown(results: dict[str, Any]) -> str:
    return "\n".join(
        [results["setting"] + "\n", *(table(title, result) for title, result in results["scenarios"].items())]
    )


def chart(results: dict[str, Any]) -> str:
    """CPU per request beside the peers'. Each scenario has its own scale."""
    shapes, y = (
        ['<text x="16" y="26" font-size="15" font-weight="600">CPU per request, in µs (shorter is better)</text>'],
        34,
    )
    for title, result in results["scenarios"].items():
        if "cpu_us" not in result.get(OURS, {}) or len(result) < 3:
            continue
        shapes.append(f'<text x="16" y="{y + 22}" font-weight="600">{title}</text>')
        y, longest = y + 30, max(row["cpu_us"] for row in result.values())
        for name, row in result.items():
            width, ratio = 440 * row["cpu_us"] / longest, row["cpu_us"] / result[OURS]["cpu_us"]
            label = number(row["cpu_us"]) + ("" if name == OURS else f" ({ratio:.2f}×)")
            shapes.append(f'<text x="124" y="{y + 12}" text-anchor="end">{name}</text>')
            shapes.append(f'<rect x="132" y="{y}" width="{width:.0f}" height="15" rx="2" fill="{COLOURS[name]}"/>')
            shapes.append(f'<text x="{138 + width:.0f}" y="{y + 12}">{label}</text>')
            y += 19
    frame = f'viewBox="0 0 700 {y + 14}" width="700" font-family="sans-serif" font-size="12" fill="#212529"'
    background = '<rect width="100%" height="100%" fill="#fff"/>'
    return "\n".join([f'<svg xmlns="http://www.w3.org/2000/svg" {frame}>', background, *shapes, "</svg>\n"])
