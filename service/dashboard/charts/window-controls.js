// Which samples a chart shows, and the buttons that change it.

import { element, fill } from "../dom.js";
import { icon } from "../icons.js";
import { length } from "../wording.js";

const FEWEST = 20;
const MOST = 1_000_000; // what the trace route covers at once
const SAMPLES = [100, 300, 1000, 3000, 10_000, 30_000, 100_000, 300_000, MOST];
const SECONDS = [0.001, 0.01, 0.1, 1, 3, 10, 30, 60, 120, 300, 900, 1800, 3600];
SECONDS.push(...[3, 6, 12, 24, 72, 168, 720, 2160, 8766].map((hours) => hours * 3600));

/** Round lengths to offer, in samples. */
function spansFor(rate) {
  const spans = SECONDS.map((seconds) => Math.round(seconds * rate));
  const fitting = spans.filter((span) => span >= SAMPLES[0] && span <= MOST);
  return fitting.length > 1 ? fitting : SAMPLES;
}

/** The round length nearest to `wanted`. */
export function roundSpan(wanted, rate) {
  const distance = (span) => Math.abs(Math.log(span / wanted));
  return spansFor(rate).reduce((best, span) => (distance(span) < distance(best) ? span : best));
}

/**
 * A window is `{last, end}`: so many samples before `end`, or before the newest if that is null.
 * `home` is where it starts; a home with an `end` gets "Reset" in place of "Pause" and "Go live".
 */
export class WindowControls {
  #home;
  #onChange;
  #newest = 0;
  #rate = null;
  #spans = element("select", { "aria-label": "Span", onchange: () => this.#resize() });
  #earlier = this.#step("Earlier", "earlier", -1);
  #later = this.#step("Later", "later", 1);
  #toggle = element("button.toggle", { type: "button", onclick: () => this.#toggled() });
  node = element("div.controls", { "data-repeats": true }, this.#spans, this.#earlier, this.#later, this.#toggle);

  constructor(home, start, onChange) {
    this.#home = home;
    this.#onChange = onChange;
    this.window = bounded(start ?? home);
  }

  /** The positions at the chart's two edges. */
  get range() {
    const end = this.window.end ?? this.#newest;
    return [Math.max(0, end - this.window.last), end];
  }

  follow(newest, rate) {
    [this.#newest, this.#rate] = [newest, rate];
    this.#show();
  }

  zoomTo(from, to) {
    const last = Math.max(Math.ceil(to - from), FEWEST);
    this.#move({ last, end: Math.round((from + to + last) / 2) });
  }

  centreOn(index) {
    const { last } = this.window;
    this.#move({ last, end: Math.min(Math.max(index + last / 2, last), this.#newest) });
  }

  reset() {
    this.#move(this.#home);
  }

  #move(window) {
    this.window = bounded(window);
    this.#show();
    this.#onChange(this.window);
  }

  #resize() {
    const last = Number(this.#spans.value);
    const [from, to] = this.range;
    const end = Math.min(Math.max((from + to + last) / 2, last), this.#newest);
    this.#move({ last, end: this.window.end === null ? null : end });
  }

  #step(label, shape, direction) {
    const onclick = () => {
      const [from, to] = this.range;
      const end = Math.max(to + (direction * this.window.last) / 2, to - from);
      const live = end >= this.#newest && this.#home.end === null;
      this.#move({ ...this.window, end: live ? null : Math.min(end, Math.max(to, this.#newest)) });
    };
    const attributes = { type: "button", "aria-label": label, title: label, onclick };
    return element("button", attributes, icon(shape));
  }

  #toggled() {
    if (this.#home.end !== null) this.reset();
    else this.#move({ ...this.window, end: this.window.end === null ? this.#newest : null });
  }

  #show() {
    const { last, end } = this.window;
    const round = spansFor(this.#rate);
    const spans = [...new Set([...round, last])].sort((one, other) => one - other);
    const unit = round === SAMPLES ? null : this.#rate;
    fill(
      this.#spans,
      spans.map((span) => element("option", { value: span }, length(span, unit))),
    );
    // Setting it anew would undo a choice that is being made in the open list.
    if (this.#spans.value !== String(last)) this.#spans.value = last;
    this.#earlier.ariaDisabled = this.range[0] <= 0;
    this.#later.ariaDisabled = this.range[1] >= this.#newest;
    const live = end === null ? [icon("pause"), "Pause"] : [icon("live"), "Go live"];
    fill(this.#toggle, this.#home.end === null ? live : "Reset");
    this.#toggle.classList.toggle("primary", this.#home.end === null && end !== null);
  }
}

function bounded({ last, end }) {
  return {
    last: Math.min(Math.max(Math.round(last), FEWEST), MOST),
    end: end === null ? null : Math.max(Math.round(end), 1),
  };
}
