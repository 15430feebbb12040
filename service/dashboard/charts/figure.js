// Turns a trace from the server into a figure: channel lanes above the statistic, on one time axis.

import { count, number, timeOfDay } from "../wording.js";
import { laneLabels } from "./lane-labels.js";
import { laneRange, laneScales, scaleValue, wordOf } from "./lane-scales.js";
import { literal } from "./plotly.js";
import { statisticScale } from "./statistic-scale.js";
import { timeAxis } from "./time-axis.js";

const NARROW = 600;
const GAP = 18;
const MARGIN = { t: 22, b: 20, r: 4 };
const TICK_WIDTH = 48;
const LANE = { least: 16, most: 80 };
// Lanes shrink so that the statistic is in sight without scrolling, where they can.
const PAGE_ABOVE = 370;
const NO_STATISTIC = "No statistic yet: still warming up";
const LANE_FILL = 0.47;
const COLOURS = ["text", "muted", "line", "surface", "trace", "accent", "alarm", "band", "edge"];

/** `episodes` are `{id, onset, start, stop}` and `marks` are `{index, text, leads}`, in samples. */
export function buildFigure({ trace, range, episodes, marks, units, width, screenHeight }) {
  const names = trace.channels.map((channel) => channel.name);
  const colours = themeColours();
  const narrow = width < NARROW;
  const family = getComputedStyle(document.body).fontFamily;
  const fitted = laneLabels(names, `12px ${family}`, narrow ? 64 : 190);
  const left = 10 + Math.max(fitted.width, TICK_WIDTH);
  const statisticHeight = screenHeight < 900 ? 150 : 200;
  const room = screenHeight - PAGE_ABOVE - statisticHeight;
  const lanesHeight = names.length * Math.min(LANE.most, Math.max(LANE.least, room / names.length));
  const laneHeight = lanesHeight / names.length;
  const scales = laneScales(trace, units, { laneHeight, fill: LANE_FILL, family });
  const right = MARGIN.r + scales.width;
  const pixels = width - left - right;
  const inner = lanesHeight + GAP + statisticHeight;
  const scale = statisticScale(trace.statistic, trace.threshold);
  const hasStatistic = trace.statistic.some((value) => value !== null);
  const ticks = hasStatistic ? scale.ticks : [0];
  const axis = timeAxis(trace.index, trace.time, range, pixels);
  const places = trace.index.map((at, point) => place(at, trace.time[point], axis));
  const foot = axis.labels.some((label) => label.includes("<br>")) ? 38 : 24;
  const still = { fixedrange: true, zeroline: false, tickmode: "array", ticklabelstandoff: 6 };
  const band = expectedBand(trace, colours);
  const inactive = inactiveSpans(trace);
  const data = [
    ...trace.channels.map((one, lane) => laneLine(trace, one, lane, places, units, colours)),
    ...statisticLines(trace, scale, places, colours),
    alarmPoints(trace, episodes, scale, (range[1] - range[0]) / pixels, colours),
    ...(band.x.length ? [band] : []),
  ];
  const layout = {
    width,
    height: inner + MARGIN.t + MARGIN.b + foot,
    margin: { ...MARGIN, b: MARGIN.b + foot, l: left, r: right, autoexpand: false },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    font: { family, size: 12, color: colours.muted },
    showlegend: false,
    // On a touch screen, a drag must scroll the page.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    hovermode: "closest",
    hoverlabel: {
      bgcolor: colours.surface,
      bordercolor: colours.line,
      font: { color: colours.text },
    },
    xaxis: {
      ...grid(colours),
      anchor: "y",
      range: [...range],
      tickmode: "array",
      tickvals: axis.positions,
      ticktext: axis.labels,
      tickangle: 0,
      ticklabelstandoff: 4,
      ticklabeloverflow: "hide past div",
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
      tickvals: ticks.map(scale.height),
      ticktext: ticks.map(number),
    },
    yaxis2: {
      ...still,
      showgrid: false,
      domain: [1 - Math.max(lanesHeight, 1) / inner, 1],
      range: [0.5 - names.length, 0.5],
      tickvals: names.map((_, lane) => -lane),
      ticktext: fitted.labels.map(literal),
    },
    shapes: [
      ...shading(episodes, inactive, range, pixels, colours),
      ...marks.map((mark) => markLine(mark, colours)),
    ],
    annotations: [
      { ...onPaper, x: 1, y: 0, xanchor: "right", yanchor: "top", yshift: -foot, text: axis.title },
      ...marks.map((mark) => markLabel(mark, colours)),
      ...(hasStatistic || inactive.length ? [] : [{ ...onPaper, yref: "y", x: 0.5, y: 0.4, text: NO_STATISTIC }]),
      ...scales.annotations,
    ],
  };
  const [hasBand, hasInactive] = [band.x.length > 0, inactive.length > 0];
  return { data, layout, isLogarithmic: scale.isLogarithmic, hasBand, hasInactive };
}

const onPaper = { xref: "paper", yref: "paper", showarrow: false };
const grid = (colours) => ({ showgrid: true, gridcolor: colours.line, zeroline: false });

function place(index, time, axis) {
  const sample = `sample ${count(index)}`;
  return axis.title === "Sample" ? sample : `${timeOfDay(time, 3)}, ${sample}`;
}

/** From a channel's values to heights in its own lane. */
function inLane(trace, channel, lane) {
  // Halved first, since the span of two huge numbers overflows.
  const [low, high] = laneRange(channel, trace.active).map((end) => end / 2);
  const within = (value) => Math.min(Math.max((value - low - high) / (high - low || 1), -1), 1);
  return (value) => (value === null ? null : LANE_FILL * within(value) - lane);
}

function middleOf(trace, point) {
  return bucketOf(trace, point) * trace.samples_per_point + (trace.samples_per_point - 1) / 2;
}

/** Where each channel was expected, in one shape behind all the lines. */
function expectedBand(trace, colours) {
  const [x, y] = [[], []];
  trace.channels.forEach((channel, lane) => {
    const height = inLane(trace, channel, lane);
    for (const run of unbrokenRuns(trace, channel.low ?? [])) {
      const [there, back] = [run, run.toReversed()];
      x.push(...[...there, ...back].map((point) => middleOf(trace, point)), null);
      y.push(...there.map((at) => height(channel.high[at])), ...back.map((at) => height(channel.low[at])), null);
    }
  });
  const look = { mode: "lines", line: { color: colours.band, width: 1 }, fillcolor: colours.band };
  return { name: "expected", x, y, yaxis: "y2", ...look, fill: "toself", hoverinfo: "skip", zorder: -1 };
}

function inactiveSpans(trace) {
  const size = trace.samples_per_point;
  const runs = unbrokenRuns(trace, trace.active.map((active) => (active ? null : 0)));
  return runs.map((run) => [bucketOf(trace, run[0]) * size, (bucketOf(trace, run.at(-1)) + 1) * size]);
}

/** A channel as a line, or as a ribbon where a point stands for several samples. */
function laneLine(trace, channel, lane, places, units, colours) {
  const size = trace.samples_per_point;
  const runs = unbrokenRuns(trace, channel.min);
  const height = inLane(trace, channel, lane);
  const [x, y, customdata] = [[], [], []];

  function add(point, value) {
    const [low, high] = [channel.low?.[point], channel.high?.[point]];
    const span = (high - low) / 10;
    const band = Number.isFinite(low) ? `<br>expected ${scaleValue(low, span)} to ${scaleValue(high, span)}` : "";
    x.push(middleOf(trace, point));
    y.push(height(value));
    customdata.push([channel.words ? literal(wordOf(channel, value) ?? "") : value, places[point], band]);
  }

  for (const run of runs) {
    for (const point of run) add(point, channel.max[point]);
    if (size > 1) for (const point of run.toReversed()) add(point, channel.min[point]);
    add(run[0], null);
  }
  const value = `%{customdata[0]${channel.words ? "" : ":.6~g"}} ${literal(units.get(channel.name) ?? "")}`;
  const readout = `${value.trim()}%{customdata[2]}<br>${size > 1 ? "near " : ""}%{customdata[1]}`;
  return {
    x,
    y,
    customdata,
    yaxis: "y2",
    // A sample between two gaps makes no line.
    mode: runs.some((run) => run.length === 1) ? "lines+markers" : "lines",
    marker: { size: 2 },
    line: { color: colours.trace, width: size > 1 ? 0.75 : 1, simplify: false },
    fill: size > 1 ? "toself" : "none",
    fillcolor: colours.trace,
    hoveron: "points",
    hovertemplate: `${literal(channel.name)}: ${readout}<extra></extra>`,
  };
}

function bucketOf(trace, point) {
  return Math.floor(trace.index[point] / trace.samples_per_point);
}

/** Lists of neighbouring points. A missing value ends one, and so does a stretch no longer kept. */
function unbrokenRuns(trace, values) {
  const runs = [];
  values.forEach((value, point) => {
    if (value === null) return;
    const before = runs.at(-1)?.at(-1);
    if (bucketOf(trace, point) - bucketOf(trace, before) === 1) runs.at(-1).push(point);
    else runs.push([point]);
  });
  return runs;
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
function shading(episodes, inactive, range, pixels, colours) {
  const pixel = (range[1] - range[0]) / pixels;

  function shape(name, spans, opacity, fillcolor = colours.alarm) {
    const merged = [];
    for (const [start, stop] of spans.sort((one, other) => one[0] - other[0])) {
      const span = [Math.max(start, range[0]), Math.min(Math.max(stop, start + pixel), range[1])];
      if (span[0] <= merged.at(-1)?.[1]) merged.at(-1)[1] = Math.max(merged.at(-1)[1], span[1]);
      else if (span[0] < span[1]) merged.push(span);
    }
    const path = merged.map(([from, to]) => `M${from},0L${to},0L${to},1L${from},1Z`).join("");
    const look = { fillcolor, opacity, line: { width: 0 }, layer: "below" };
    return path ? [{ name, type: "path", path, yref: "paper", ...look }] : [];
  }

  return [
    ...shape("inactive", inactive, 0.35, colours.edge),
    ...shape(
      "lead-ins",
      episodes.map((episode) => [episode.onset, episode.start]),
      0.06,
    ),
    ...shape(
      "episodes",
      episodes.map((episode) => [episode.start, episode.stop]),
      0.15,
    ),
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
export function themeColours() {
  const probe = document.body.appendChild(document.createElement("i"));
  const colours = {};
  for (const name of COLOURS) {
    probe.style.color = `var(--${name})`;
    colours[name] = getComputedStyle(probe).color;
  }
  probe.remove();
  return colours;
}
