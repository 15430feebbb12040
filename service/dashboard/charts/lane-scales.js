// The values at the top and the foot of each lane, for the chart's right margin.

import { widthOf } from "./lane-labels.js";
import { literal } from "./plotly.js";

const FONT_SIZE = 10;
const LONGEST_UNIT = 8;
const TWO_LINES = 26; // pixels

/** `{annotations, width}`. A lane that is too low for both values gives the span between them. */
export function laneScales({ channels, active }, units, { laneHeight, fill, family }) {
  const labels = channels.flatMap((channel, lane) => {
    const [low, high] = laneRange(channel, active);
    if (!(low <= high)) return [];
    const span = high - low;
    const unit = units.get(channel.name) ? ` ${units.get(channel.name).slice(0, LONGEST_UNIT)}` : "";
    const text = (value, apart) => wordOf(channel, value)?.slice(0, 12) ?? scaleValue(value, apart) + unit;
    if (low === high) return [{ y: -lane, yanchor: "middle", text: text(low, 0) }];
    if (laneHeight < TWO_LINES) {
      return channel.words ? [] : [{ y: -lane, yanchor: "middle", text: `↕${text(span, span)}` }];
    }
    return [
      { y: fill - lane, yanchor: "top", text: text(high, span) },
      { y: -fill - lane, yanchor: "bottom", text: text(low, span) },
    ];
  });
  const look = { xref: "paper", yref: "y2", x: 1, xanchor: "left", xshift: 3, borderpad: 0 };
  const plain = { name: "scale", showarrow: false, font: { size: FONT_SIZE } };
  const widths = labels.map(({ text }) => widthOf(text, `${FONT_SIZE}px ${family}`));
  return {
    annotations: labels.map((label) => ({ ...look, ...plain, ...label, text: literal(label.text) })),
    // In steps, so that a live chart does not change its width with every digit.
    width: Math.ceil(Math.max(24, ...widths) / 12) * 12,
  };
}

/** The lowest and highest of a channel's band, and of its values while the plant is active. */
export function laneRange({ min, max, low = [], high = [] }, active = []) {
  // A point at the edge of a stop may stand for samples on both sides.
  const running = (values) => values.filter((_, at) => [-1, 0, 1].every((step) => active[at + step] !== false));
  const held = (...lists) => lists.flat().filter((value) => value !== null);
  const [lows, highs] = [held(running(min), low), held(running(max), high)];
  const range = [Math.min(...lows), Math.max(...highs)];
  return range[0] < range[1] || !active.length ? range : laneRange({ min, max, low, high });
}

/** What a value stands for, on a channel of words. */
export function wordOf({ words }, value) {
  return words && (["off", "on", ...words][value] ?? null);
}

/** With enough digits to tell it from a value that lies `span` away. */
export function scaleValue(value, span) {
  const beyond = span && value ? Math.floor(Math.log10(Math.abs(value))) - Math.floor(Math.log10(span)) : 2;
  const rounded = Number(value.toPrecision(Math.min(Math.max(beyond + 2, 2), 12)));
  const size = Math.abs(rounded);
  const text = size && (size >= 1e6 || size < 1e-3) ? rounded.toExponential() : String(rounded);
  return text.replace("e+", "e").replace(/^-/, "−");
}
