// The rates of repeated impacts at an alarm, against what is normal.

import { request } from "../api.js";
import { element, fill } from "../dom.js";
import { card, userText } from "../parts.js";
import { theme } from "../preferences.js";
import { number } from "../wording.js";
import { themeColours } from "./figure.js";
import { literal, loadPlotly } from "./plotly.js";

const LOWEST = -5;

export function envelopeCard(alarm, signal) {
  const plot = element("div.envelope", { role: "img" });
  const [caption, frame] = [element("p.muted", "Loading…"), element("div.plot-frame", plot)];
  let [asked, drawn] = [null, null];

  async function show() {
    asked ??= request(`alarms/${alarm.id}/envelope`, { signal }).catch((error) => {
      if (error.code === "no_spectrum") return null;
      asked = null;
      throw error;
    });
    const [plotly, found] = await Promise.all([loadPlotly(), asked]);
    if (!found) return fill(caption, "The stream has no envelope now, or the samples are gone.");
    const key = `${frame.clientWidth} ${theme()}`;
    if (key === drawn) return;
    const { data, layout } = figure(found, alarm.order ?? alarm.frequency, frame.clientWidth);
    await plotly.react(plot, data, layout, { displayModeBar: false, showTips: false, typesetMath: false });
    drawn = key;
    plot.ariaLabel = alarm.explanation;
    const band = found.band.map(number).join(" to ");
    fill(caption, "Of ", userText(found.channel), `, from ${band} Hz. Green is the normal level, about which noise scatters.`);
  }

  signal.addEventListener("abort", () => window.Plotly?.purge(plot));
  return { node: card("Envelope spectrum", caption, frame), show };
}

function figure({ axis: x, measured, normal, unit, fault_orders: named }, rate, width) {
  const colours = themeColours();
  const marks = Object.entries(named).filter(([, order]) => order < x.at(-1));
  const end = Math.min(Math.max(4.5 * rate, ...marks.map(([, order]) => 3.2 * order)), x.at(-1));
  const grid = { gridcolor: colours.line, zeroline: false, automargin: true };
  const band = { mode: "lines", line: { width: 0 }, hoverinfo: "skip" };
  const hovertemplate = `%{x:.3~f}${unit === "Hz" ? " Hz" : "×"}: %{y} dB<extra></extra>`;
  const data = [
    { ...band, x: [0, x.at(-1)], y: [LOWEST, LOWEST] },
    { ...band, name: "normal", x, y: normal, fill: "tonexty", fillcolor: "rgba(52, 168, 110, 0.3)" },
    { name: "measured", mode: "lines", x, y: measured, line: { width: 1, color: colours.text }, hovertemplate },
  ];
  const at = (order) => ({ yref: "paper", x0: order, x1: order, y0: 0, y1: 1 });
  const layout = {
    width,
    height: 280,
    margin: { t: 10, b: 40, l: 50, r: 10 },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: colours.muted },
    showlegend: false,
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    xaxis: { ...grid, range: [0, end], title: { text: unit === "Hz" ? "Hz" : "Times the shaft's rate" } },
    yaxis: { ...grid, range: [LOWEST, Math.max(...measured, 10) + 2], title: { text: "dB over the noise" } },
    shapes: marks.map(([, order]) => ({ type: "line", ...at(order), line: { width: 1, dash: "dash", color: colours.muted } })),
    annotations: marks.map(([name, order]) => ({
      ...{ x: order, y: 1, yref: "paper", xanchor: "left", yanchor: "top", textangle: -90 },
      ...{ text: literal(name), showarrow: false },
    })),
  };
  return { data, layout };
}
