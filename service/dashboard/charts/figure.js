// Turns a trace from the server into a figure: channel lanes above the statistic, on one time axis.

import { count, number, timeOfDay } from "../wording.js";
import { literal } from "./plotly.js";
import { statisticScale } from "./statistic-scale.js";
import { timeAxis } from "./time-axis.js";

const NARROW = 600;
const GAP = 18;
const MARGIN = { t: 22, b: 58, r: 10 };
const LETTER_WIDTH = 7;
const LANE_FILL = 0.44;
const COLOURS = ["text", "muted", "line", "surface", "trace", "accent", "alarm"];

/** `episodes` are `{id, onset, start, stop}` and `marks` are `{index, text, leads}`, in samples. */
export function buildFigure({ trace, names, range, episodes, marks, width }) {
  const colours = themeColours();
  const narrow = width < NARROW;
  const labels = shortened(names, narrow ? 9 : 24);
  const left = 14 + LETTER_WIDTH * Math.max(6, ...labels.map((label) => label.length));
  const pixels = width - left - MARGIN.r;
  const lanesHeight = names.length * Math.min(72, Math.max(20, 340 / names.length));
  const statisticHeight = narrow ? 140 : 180;
  const inner = lanesHeight + GAP + statisticHeight;
  const scale = statisticScale(trace.statistic, trace.threshold);
  const axis = timeAxis(trace.index, trace.time, range, pixels);
  const places = trace.index.map((at, point) => place(at, trace.time[point], axis));
  const channels = new Map(trace.channels?.map((channel) => [channel.name, channel]));
  const still = { fixedrange: true, zeroline: false, tickmode: "array", ticklabelstandoff: 6 };
  const data = [
    ...names.map((name, lane) => laneLine(trace, channels.get(name), lane, places, colours)),
    ...statisticLines(trace, scale, places, colours),
    alarmPoints(trace, episodes, scale, (range[1] - range[0]) / pixels, colours),
  ];
  const layout = {
    width,
    height: inner + MARGIN.t + MARGIN.b,
    margin: { ...MARGIN, l: left, autoexpand: false },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: colours.muted },
    showlegend: false,
    // On a touch screen, a drag must scroll the page.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    hovermode: "closest",
    hoverlabel: { bgcolor: colours.surface, bordercolor: colours.line, font: { color: colours.text } },
    xaxis: {
      ...grid(colours),
      anchor: "y",
      range: [...range],
      tickmode: "array",
      tickvals: axis.positions,
      ticktext: axis.labels,
      tickangle: 0,
      ticklabelstandoff: 4,
      showline: true,
      linecolor: colours.line,
      showspikes: true,
      spikemode: "across",
      spikethickness: -1,
      spikedash: "solid",
      spikecolor: colours.muted,
    },
    yaxis: {
      ...still,
      ...grid(colours),
      domain: [0, statisticHeight / inner],
      range: [0, 1],
      tickvals: scale.ticks.map(scale.height),
      ticktext: scale.ticks.map(number),
    },
    yaxis2: {
      ...still,
      showgrid: false,
      domain: [1 - Math.max(lanesHeight, 1) / inner, 1],
      range: [0.5 - names.length, 0.5],
      tickvals: names.map((_, lane) => -lane),
      ticktext: labels.map(literal),
    },
    shapes: [
      ...shading(episodes, range, pixels, colours),
      ...marks.map((mark) => markLine(mark, colours)),
    ],
    annotations: [
      { ...onPaper, x: 1, y: 0, xanchor: "right", yanchor: "top", yshift: -38, text: axis.title },
      ...marks.map((mark) => markLabel(mark, colours)),
    ],
  };
  return { data, layout, isLogarithmic: scale.isLogarithmic };
}

const onPaper = { xref: "paper", yref: "paper", showarrow: false };
const grid = (colours) => ({ showgrid: true, gridcolor: colours.line, zeroline: false });

function place(index, time, axis) {
  const sample = `sample ${count(index)}`;
  return axis.title === "Sample" ? sample : `${timeOfDay(time, 3)}, ${sample}`;
}

/** Keeps both ends of a long name, since channels tend to differ at one or the other. */
function shortened(names, most) {
  return names.map((name) => {
    const letters = [...name];
    if (letters.length <= most) return name;
    const head = Math.ceil((most - 1) / 2);
    return `${letters.slice(0, head).join("")}…${letters.slice(head + 1 - most).join("")}`;
  });
}

/** A channel scaled to its own lane, zigzagging between each point's lowest and highest value. */
function laneLine(trace, channel, lane, places, colours) {
  const [x, y, customdata] = [[], [], []];
  const size = trace.samples_per_point;
  const held = [...(channel?.min ?? []), ...(channel?.max ?? [])].filter((value) => value !== null);
  // Halved first, since the span of two huge numbers overflows.
  const [low, high] = [Math.min(...held) / 2, Math.max(...held) / 2];
  const [middle, reach] = [low + high, high - low || 1];
  let previous = 0;

  function add(position, value, point) {
    x.push(position);
    y.push(value === null ? null : (LANE_FILL * (value - middle)) / reach - lane);
    customdata.push([value, places[point]]);
  }

  channel?.min.forEach((lowest, point) => {
    const bucket = Math.floor(trace.index[point] / size);
    const position = bucket * size + (size - 1) / 2;
    if (position - x.at(-1) > size) add(position, null, point);
    const highest = channel.max[point];
    const ends = size === 1 ? [lowest] : [lowest, highest];
    // Beginning with the end nearer the last value draws a slow wave as a line, not as a saw.
    if (previous > lowest / 2 + highest / 2) ends.reverse();
    for (const value of ends) add(position, value, point);
    previous = ends.at(-1);
  });
  return {
    x,
    y,
    customdata,
    yaxis: "y2",
    mode: "lines",
    line: { color: colours.trace, width: 1, simplify: false },
    hovertemplate: `${literal(channel?.name ?? "")}: %{customdata[0]:.6~g}<br>%{customdata[1]}<extra></extra>`,
  };
}

function statisticLines(trace, scale, places, colours) {
  const heights = (values) => values.map((value) => (value === null ? null : scale.height(value)));
  const common = { x: trace.index, mode: "lines" };
  return [
    {
      ...common,
      name: "statistic",
      y: heights(trace.statistic),
      line: { color: colours.accent, width: 1.75 },
      customdata: places.map((at, point) => [trace.statistic[point], trace.threshold[point], at]),
      hovertemplate:
        "Statistic %{customdata[0]:.3~g}, threshold %{customdata[1]:.3~g}<br>%{customdata[2]}" +
        "<extra></extra>",
    },
    {
      ...common,
      name: "threshold",
      y: heights(trace.threshold),
      line: { color: colours.alarm, width: 1.25, dash: "5px,4px", shape: "hv" },
      hoverinfo: "skip",
    },
  ];
}

function alarmPoints(trace, episodes, scale, samplesPerPixel, colours) {
  const shown = [];
  for (const episode of episodes) {
    const crowded = episode.start - shown.at(-1)?.start < 12 * samplesPerPixel;
    if (episode.start >= trace.index[0] && !crowded) shown.push(episode);
  }
  return {
    name: "alarms",
    x: shown.map((episode) => episode.start),
    y: shown.map((episode) => Math.min(scale.height(episode.threshold), 0.95)),
    customdata: shown.map((episode) => episode.id),
    mode: "markers",
    marker: {
      symbol: "triangle-up",
      size: 13,
      color: colours.alarm,
      line: { color: colours.surface, width: 1 },
    },
    hovertemplate: "Alarm %{customdata}: click to open<extra></extra>",
  };
}

/** One path for all episodes, since there may be thousands. The lead-in from the onset is fainter. */
function shading(episodes, range, pixels, colours) {
  const pixel = (range[1] - range[0]) / pixels;

  function shape(name, spans, opacity) {
    const merged = [];
    for (const [start, stop] of spans.sort((one, other) => one[0] - other[0])) {
      const span = [Math.max(start, range[0]), Math.min(Math.max(stop, start + pixel), range[1])];
      if (span[0] <= merged.at(-1)?.[1]) merged.at(-1)[1] = Math.max(merged.at(-1)[1], span[1]);
      else if (span[0] < span[1]) merged.push(span);
    }
    const path = merged.map(([from, to]) => `M${from},0L${to},0L${to},1L${from},1Z`).join("");
    const look = { fillcolor: colours.alarm, opacity, line: { width: 0 }, layer: "below" };
    return path ? [{ name, type: "path", path, yref: "paper", ...look }] : [];
  }

  return [
    ...shape("lead-ins", episodes.map((episode) => [episode.onset, episode.start]), 0.06),
    ...shape("episodes", episodes.map((episode) => [episode.start, episode.stop]), 0.15),
  ];
}

function markLine({ index, leads }, colours) {
  const line = { color: leads ? colours.text : colours.alarm, width: 1.25 };
  if (leads) line.dash = "3px,3px";
  return { type: "line", yref: "paper", x0: index, x1: index, y0: 0, y1: 1, line };
}

function markLabel({ index, text, leads }, colours) {
  const font = { color: leads ? colours.text : colours.alarm };
  const anchors = { xanchor: leads ? "right" : "left", yanchor: "bottom" };
  return { ...onPaper, ...anchors, xref: "x", x: index, y: 1, text, font };
}

/** The style sheet's colours, resolved for the theme in force. */
function themeColours() {
  const probe = document.body.appendChild(document.createElement("i"));
  const colours = {};
  for (const name of COLOURS) {
    probe.style.color = `var(--${name})`;
    colours[name] = getComputedStyle(probe).color;
  }
  probe.remove();
  return colours;
}
