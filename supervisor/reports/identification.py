"""The result of `identify`: as tables, as JSON, and as a report."""

from typing import Any

import numpy as np

from supervisor.fitting.identification.identify import Channel, Identification
from supervisor.presentation.document import Abnormal, Document, Line, Panel
from supervisor.presentation.formats import time_scale
from supervisor.presentation.plots import ACCENT, ALARM
from supervisor.text import duration, rounded

Rows = tuple[list[str], list[list[Any]]]

RESPONSE_POINTS = 200


def verdict(channel: Channel) -> str:
    if channel.trusted:
        return "trusted" if channel.transfer else "no response, as given"
    return f"{'kept, though' if channel.in_model else 'left out:'} {'; '.join(channel.doubts)}"


def channel_table(result: Identification) -> Rows:
    rows = []
    for channel in result.channels:
        figures: list[Any] = [None, None, "", ""]
        if transfer := channel.transfer:
            shape, lead = transfer.shape, transfer.lead
            terms = ["integrating (gain per s)"] * shape.integrating
            terms += [f"lag {duration(lag)}" for lag in sorted(shape.lags, reverse=True)]
            terms += [f"lead {'-' * (lead < 0)}{duration(abs(lead))}"] * shape.lead
            errors = rounded(transfer.gain, 4), rounded(channel.gain_error, 2)
            figures = [*errors, ", ".join(terms), duration(shape.delay or 0.0)]
        said = verdict(channel)
        rows.append([channel.output, channel.input, *figures, said if channel.trusted else Abnormal(said)])
    return ["Output", "Input", "Gain", "Error", "Response", "Dead time", "Verdict"], rows


def output_table(result: Identification) -> Rows:
    headings = ["Output", "Unit", "Samples", "Outliers", "RMS misfit", "On data not fitted", "Of the model written"]
    return headings, [
        [
            name,
            result.test.units[name],
            len(fit.measured) + fit.outliers,
            fit.outliers,
            *(rounded(rms, 3) for rms in (fit.rms, fit.held_out_rms, fit.model_rms)),
        ]
        for name, fit in result.outputs.items()
    ]


def warnings(result: Identification) -> list[str]:
    test, sentences = result.test, []
    for name, fault in result.input_faults.items():
        hint = f"; if the record starts with its step, say where it was with --before {name}=VALUE"
        sentences.append(fault if name in test.moved or name in test.disturbances else fault + hint)
    return sentences + test.remarks


def as_json(result: Identification) -> dict[str, Any]:
    return {
        "channels": [_channel_json(channel) for channel in result.channels],
        "rms": {name: fit.rms for name, fit in result.outputs.items()},
        "held_out_rms": {name: fit.held_out_rms for name, fit in result.outputs.items()},
        "warnings": warnings(result),
    }


def _channel_json(channel: Channel) -> dict[str, Any]:
    transfer = channel.transfer
    return {
        "input": channel.input,
        "output": channel.output,
        "gain": transfer.gain if transfer else 0.0,
        "gain_error": channel.gain_error,
        "lags": sorted(transfer.shape.lags, reverse=True) if transfer else [],
        "delay": (transfer.shape.delay or 0.0) if transfer else 0.0,
        "lead": transfer.lead if transfer else 0.0,
        "integrating": bool(transfer and transfer.shape.integrating),
        "trusted": channel.trusted,
        "in_model": channel.in_model,
        "doubts": channel.doubts,
    }


def identification_report(result: Identification, heading: str, read: list[str]) -> Document:
    test, document = result.test, Document("Step test", heading)
    for warning in warnings(result):
        document.text(Abnormal(f"Warning: {warning}."))
    document.table(*channel_table(result))
    document.table(*output_table(result))
    document.heading("Step responses")
    document.text("To a step of one unit. A dashed response is left out of the model.")
    _response_matrix(document, result)
    axis, seconds = time_scale(test.span)
    compared, residuals = [], []
    for name, fit in result.outputs.items():
        times, measured = fit.measured.times / seconds, fit.measured.values
        lines = [Line("measured", times, measured), Line("fitted", times, fit.fitted)]
        if not np.allclose(fit.fitted, fit.modelled, rtol=0, atol=fit.rms / 100):
            lines.append(Line("the model written", times, fit.modelled, faint=True))
        compared.append(Panel(name, test.units[name], lines))
        residuals.append(Panel(name, test.units[name], [Line("residual", times, measured - fit.fitted)]))
    for name, held in test.inputs.items():
        times = held.step * np.arange(len(held.values)) / seconds
        compared.append(Panel(name, test.units[name], [Line("measured", times, held.values + test.rest[name], True)]))
    document.heading("Measured against fitted")
    document.trends(compared, axis)
    document.heading("Residuals")
    document.trends(residuals, axis)
    document.heading("What was read")
    for remark in read:
        document.text(remark)
    return document


def _response_matrix(document: Document, result: Identification) -> None:
    """A row for each output, and a column for each input."""
    inputs, outputs = list(result.test.inputs), list(result.outputs)
    settling = [channel.transfer.settling for channel in result.channels if channel.transfer]
    horizon = float(np.clip(1.2 * max(settling, default=0.0), 10 * result.test.step, result.test.span))
    times, (axis, seconds) = np.linspace(0, horizon, RESPONSE_POINTS), time_scale(horizon)
    grid = {"rows": len(outputs), "columns": len(inputs), "pattern": "independent", "xgap": 0.25, "ygap": 0.4}
    layout: dict[str, Any] = {"grid": grid, "height": 190 * len(outputs) + 70, "showlegend": False, "annotations": []}
    traces = []
    for cell, channel in enumerate(result.channels, 1):
        number = str(cell) if cell > 1 else ""
        response = channel.transfer.step_response(times) if channel.transfer else 0 * times
        line = {"color": ACCENT if channel.trusted else ALARM, "dash": "solid" if channel.in_model else "dash"}
        title = f"{channel.input} to {channel.output}"
        place = {"xaxis": f"x{number}", "yaxis": f"y{number}"}
        traces.append({"name": title, "x": times / seconds, "y": response, "mode": "lines", "line": line, **place})
        layout[f"xaxis{number}"] = {"title": {"text": axis if channel.output == outputs[-1] else ""}}
        layout[f"yaxis{number}"] = {"rangemode": "tozero", "nticks": 5}
        corner = {"xref": f"x{number} domain", "yref": f"y{number} domain", "x": 0, "y": 1}
        layout["annotations"].append(
            {"text": title, "showarrow": False, "xanchor": "left", "yanchor": "bottom", **corner}
        )
    document.figure(traces, layout)
