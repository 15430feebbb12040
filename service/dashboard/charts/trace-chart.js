// The chart of a stream's channels and statistic. The server downsamples to the chart's width.

import { request, streamPath } from "../api.js";
import { element, fill } from "../dom.js";
import { alarmLink } from "../links.js";
import { showsUtc, theme } from "../preferences.js";
import { count, number } from "../wording.js";
import { buildFigure } from "./figure.js";
import { loadPlotly, PLOT_OPTIONS } from "./plotly.js";

const LANES = 20;
const PIXELS_PER_POINT = 2;

export class TraceChart {
  #stream;
  #controls;
  #signal;
  #plot = element("div.plot", { role: "img" });
  #frame = element("div.plot-frame", this.#plot);
  #message = element("p.chart-message", "Loading…");
  #legend = element("div.legend");
  #pager = element("select", { "aria-label": "Channels shown", hidden: true });
  #fetched = { key: null, trace: null };
  #drawn = null;
  #dragging = false;
  #picker;

  /** `refresh` asks the page to call `show` again. While `picker()` gives one, a drag goes to that. */
  constructor({ title, stream, controls, signal, refresh, picker = () => null }) {
    [this.#stream, this.#controls, this.#signal, this.#picker] = [stream, controls, signal, picker];
    controls.node.prepend(this.#pager);
    const head = element("header", element("h2", title), controls.node);
    const parts = [head, this.#message, this.#frame, this.#legend];
    this.node = element("section.card.chart", { "aria-label": title }, parts);
    this.#pager.addEventListener("change", refresh);
    // Drawing anew would cancel a zoom that is being dragged out.
    this.#plot.addEventListener("pointerdown", () => (this.#dragging = true));
    for (const ending of ["pointerup", "pointercancel", "blur"]) {
      window.addEventListener(ending, () => (this.#dragging = false), { signal });
    }
    const resizes = new ResizeObserver(refresh);
    resizes.observe(this.#frame);
    signal.addEventListener("abort", () => {
      resizes.disconnect();
      window.Plotly?.purge(this.#plot);
    });
  }

  /** `names` are all the channels in the order wanted; `episodesIn(range)` may be asynchronous. */
  async show({ detail, names, episodesIn, marks = [] }) {
    this.#controls.follow(detail.next_offset, detail.sample_rate);
    const shown = this.#page(names);
    const width = this.#frame.clientWidth;
    const asked = this.#controls.range;
    const [plotly, trace, episodes] = await Promise.all([
      loadPlotly(),
      this.#fetch(detail, asked, shown, width),
      episodesIn(asked),
    ]);
    this.#signal.throwIfAborted();
    const isEmpty = !trace?.index.length;
    this.#message.hidden = !isEmpty;
    this.#plot.hidden = this.#legend.hidden = isEmpty;
    if (isEmpty) {
      fill(this.#message, detail.next_offset ? "No samples are kept here." : "No samples yet.");
      return;
    }
    const screenHeight = document.documentElement.clientHeight;
    const units = new Map(detail.channels.map(({ name, unit }) => [name, unit]));
    const looks = [screenHeight, theme(), showsUtc(), shown.map((name) => units.get(name))];
    const key = JSON.stringify([this.#fetched.key, asked, episodes, marks, looks, this.#picker()?.chosen]);
    if (key === this.#drawn || this.#dragging) return;
    // Rather than leave blank what retention has removed, begin with what is there.
    const start = Math.max(asked[0], trace.index[0] - trace.samples_per_point);
    const range = [start, Math.max(asked[1] - 1, start + 1)];
    const inView = marks.filter(({ index }) => index >= range[0] && index <= range[1]);
    const figure = buildFigure({ trace, range, episodes, marks: inView, units, width, screenHeight });
    figure.layout.shapes.push(...chosenPeriods(this.#picker()?.chosen));
    await plotly.react(this.#plot, figure.data, figure.layout, PLOT_OPTIONS);
    this.#signal.throwIfAborted();
    if (this.#drawn === null) this.#listen();
    this.#drawn = key;
    this.#plot.ariaLabel = describe(trace, shown, episodes);
    fill(this.#legend, legend(figure));
  }

  #page(names) {
    const starts = Array.from({ length: Math.ceil(names.length / LANES) }, (_, n) => n * LANES);
    const options = starts.map((start) => {
      const span = `${count(start + 1)}–${count(Math.min(start + LANES, names.length))}`;
      return element("option", { value: start }, `Channels ${span} of ${count(names.length)}`);
    });
    fill(this.#pager, options);
    this.#pager.hidden = starts.length < 2;
    return names.slice(Number(this.#pager.value), Number(this.#pager.value) + LANES);
  }

  async #fetch(detail, [start, stop], names, width) {
    const end = Math.min(stop, detail.next_offset);
    if (end <= start) return null;
    // Where every sample fits, the waveform itself beats its envelope.
    const points = end - start <= width ? end - start : Math.ceil(width / PIXELS_PER_POINT) + 1;
    const query = { end, last: end - start, points, channels: true, channel: names, expected: true };
    const key = JSON.stringify([detail.created, width, query]);
    if (key !== this.#fetched.key) {
      const path = `${streamPath(this.#stream)}/trace`;
      this.#fetched = { key, trace: await request(path, { query, signal: this.#signal }) };
    }
    return this.#fetched.trace;
  }

  #listen() {
    this.#plot.on("plotly_relayout", (change) => {
      const edges = [change["xaxis.range[0]"], change["xaxis.range[1]"]];
      if (!edges.every(Number.isFinite)) return;
      if (!this.#picker()) return this.#controls.zoomTo(...edges);
      this.#drawn = ""; // Plotly has zoomed by itself, which the next drawing undoes
      this.#picker().pick(edges);
    });
    this.#plot.on("plotly_doubleclick", () => this.#controls.reset());
    this.#plot.on("plotly_click", ({ points: [point] }) => {
      if (point.data.name === "alarms") location.hash = alarmLink(point.customdata);
    });
  }
}

/** Those for training: the span in blue, and what is left out of it in grey. */
function chosenPeriods({ span, exclude = [] } = {}) {
  const box = ([x0, x1], name, fillcolor) => ({ type: "rect", yref: "paper", x0, x1, y0: 0, y1: 1, name, fillcolor, line: { width: 0 } });
  const others = exclude.map((period) => box(period, "left out", "rgba(90, 90, 90, 0.4)"));
  return [...(span ? [box(span, "span", "rgba(40, 100, 230, 0.14)")] : []), ...others];
}

function describe(trace, names, episodes) {
  const statistics = trace.statistic.filter((value) => value !== null);
  const peak = statistics.length
    ? `The statistic peaks at ${number(Math.max(...statistics))}, and the threshold is ` +
      `${number(trace.threshold.at(-1))}.`
    : "There is no statistic here.";
  return `${count(names.length, "channel")}. ${peak} ${count(episodes.length, "alarm")} in view.`;
}

export function legend({ isLogarithmic, hasBand, hasInactive }) {
  const entry = (kind, text) => element("span", element(`i.key.${kind}`), text);
  return [
    entry("trace", "Channels, each on its own scale"),
    hasBand && entry("band", "Expected"),
    entry("statistic", isLogarithmic ? "Statistic, logarithmic above the threshold" : "Statistic"),
    entry("threshold", "Threshold"),
    entry("detection", "Detection"),
    entry("lead-in", "Since onset"),
    entry("episode", "In alarm"),
    hasInactive && entry("inactive", "Inactive"),
  ].filter(Boolean);
}
