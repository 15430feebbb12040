// The power at each frequency around an alarm, over the stream's baseline.

import { request } from "../api.js";
import { element, fill } from "../dom.js";
import { showsUtc, theme } from "../preferences.js";
import { frequency } from "../wording.js";
import { themeColours } from "./figure.js";
import { loadPlotly } from "./plotly.js";
import { timeAxis } from "./time-axis.js";

const HEIGHT = 300;
const MARGIN = { t: 22, b: 46, l: 58, r: 10 };
const DECIBELS = { least: 6, most: 30 };
const CONFIG = { displayModeBar: false, showTips: false, typesetMath: false };
const TITLE = "Spectrogram";

export class Spectrogram {
  #alarm;
  #signal;
  #plot = element("div.spectrogram", { role: "img" });
  #frame = element("div.plot-frame", this.#plot);
  #caption = element("p.muted", "Loading…");
  #legend = element("div.legend");
  #fetched = { key: null, found: null };
  #drawn = null;

  constructor(alarm, signal) {
    [this.#alarm, this.#signal] = [alarm, signal];
    const parts = [element("h2", TITLE), this.#caption, this.#frame, this.#legend];
    this.node = element("section.card", { "aria-label": TITLE }, parts);
    signal.addEventListener("abort", () => window.Plotly?.purge(this.#plot));
  }

  /** `whole` is the event that knows most of the episode. */
  async show(detail, whole) {
    const [plotly, found] = await Promise.all([loadPlotly(), this.#fetch(detail)]);
    this.#signal.throwIfAborted();
    this.#plot.hidden = this.#legend.hidden = !(found?.index.length > 1);
    if (this.#plot.hidden) {
      const lack = found ? "Too few samples are kept here." : "The stream has no spectrum now.";
      return fill(this.#caption, lack);
    }
    const width = this.#frame.clientWidth;
    const key = JSON.stringify([this.#fetched.key, whole.id, width, theme(), showsUtc()]);
    if (key === this.#drawn) return;
    const { data, layout } = figure(found, this.#alarm, whole, width);
    await plotly.react(this.#plot, data, layout, CONFIG);
    this.#drawn = key;
    const [low, high] = [data[0].zmin, data[0].zmax].map((each) => `${Math.round(each)} dB`);
    fill(this.#legend, element("span", low, element("i.key.heat"), high));
    fill(this.#caption, "Power over the stream's present baseline, averaged over the channels.");
    this.#plot.ariaLabel = `The new power is at ${frequency(whole)}.`;
  }

  async #fetch({ spectrum, next_offset: offset }) {
    if (!spectrum) return null;
    if (!this.#fetched.found?.complete && this.#fetched.key !== offset) {
      const found = await request(`alarms/${this.#alarm.id}/spectrogram`, { signal: this.#signal });
      this.#fetched = { key: offset, found };
    }
    return this.#fetched.found;
  }
}

/** The last cell may be narrower than the rest, and plotly's quick drawing needs equal ones. */
function evenly(places) {
  const step = (places[1] ?? places[0]) - places[0];
  return places.map((_, n) => places[0] + n * step);
}

function figure({ index, time, frequencies, decibels }, alarm, whole, width) {
  const colours = themeColours();
  const range = [index[0], Math.max(index.at(-1), alarm.index)];
  const axis = timeAxis(index, time, range, width - MARGIN.l - MARGIN.r);
  // Where a cell is the peak of several bins, noise alone lies above 0 dB.
  const sorted = Float64Array.from(decibels.flat()).sort();
  const [usual, peak] = [Math.max(sorted[sorted.length >> 1], 0), sorted.at(-1)];
  const heat = {
    type: "heatmap",
    x: evenly(index),
    y: evenly(frequencies),
    z: decibels,
    transpose: true,
    // Sharp cells and a colour bar take style attributes, which are blocked. The style sheet has both.
    zsmooth: "fast",
    zmin: usual,
    zmax: usual + Math.min(Math.max(peak - usual, DECIBELS.least), DECIBELS.most),
    colorscale: [
      [0, colours.surface],
      [0.25, colours.line],
      [0.65, colours.accent],
      [1, colours.alarm],
    ],
    showscale: false,
    hovertemplate: `%{y:.4~r} Hz, sample %{x:,}: %{z} dB<extra></extra>`,
  };
  const marks = [
    { x: alarm.onset_index, text: "Onset", xanchor: "right", color: colours.muted },
    { x: alarm.index, text: "Detected", xanchor: "left", color: colours.alarm },
  ].filter(({ x }) => x >= range[0]);
  const still = { fixedrange: true, zeroline: false, showgrid: false, linecolor: colours.line };
  const upright = { type: "line", yref: "paper", y0: 0, y1: 1 };
  const label = { showarrow: false, yref: "paper", y: 1, yanchor: "bottom" };
  const corner = { ...label, xref: "paper", x: 1, xanchor: "right", y: 0, yshift: -MARGIN.b };
  const pointer = { showarrow: false, xref: "paper", x: 0, xanchor: "left", text: "▶" };
  const layout = {
    width,
    height: HEIGHT,
    margin: { ...MARGIN, autoexpand: false },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: colours.muted },
    xaxis: { ...still, range, tickvals: axis.positions, ticktext: axis.labels, tickangle: 0 },
    yaxis: { ...still, title: { text: "Hz" } },
    shapes: marks.map(({ x, color }) => ({
      ...upright,
      x0: x,
      x1: x,
      line: { color, width: 1, dash: "dot" },
    })),
    annotations: [
      { ...corner, text: axis.title },
      ...marks.map(({ color, ...mark }) => ({ ...label, ...mark, font: { color } })),
      // From the side, so that it does not cover the line that it points to.
      { ...pointer, y: whole.frequency, font: { color: colours.alarm } },
    ],
  };
  return { data: [heat], layout };
}
