// The horizontal axis runs on sample positions, which always rise, and is only labelled with times.
// So a clock that jumps, repeats or runs backwards cannot fold the chart.

import { count, dateAndTime, timeOfDay, zoneName, zoneShift } from "../wording.js";

const [SECOND, MINUTE, HOUR, DAY] = [1000, 60_000, 3_600_000, 86_400_000];
const STEPS = [
  ...[1, 2, 5, 10, 20, 50, 100, 200, 500],
  ...[1, 2, 5, 10, 15, 20, 30].map((each) => each * SECOND),
  ...[1, 2, 5, 10, 15, 20, 30].map((each) => each * MINUTE),
  ...[1, 2, 3, 6, 12].map((each) => each * HOUR),
];
const LABEL_WIDTH = 76;

/** `{positions, labels, title}` for points at `indexes` with `times`, over `range` and `pixels`. */
export function timeAxis(indexes, times, range, pixels) {
  const most = Math.min(Math.max(2, pixels / LABEL_WIDTH), 12);
  const moments = times.map((time) => Date.parse(time));
  // A few large batches without times of their own say nothing about when a sample was taken.
  if (new Set(moments).size < Math.max(2, Math.min(2 * most, moments.length / 2))) {
    const positions = multiples(roundStep((range[1] - range[0]) / most), ...range);
    return { positions, labels: positions.map((each) => count(each)), title: "Sample" };
  }
  const spacing = (range[1] - range[0]) / most;
  const ticks = isSteady(moments)
    ? atRoundTimes(indexes, moments, spacing)
    : atRoundPositions(indexes, moments, spacing);
  const dates = new Set([moments[0], moments.at(-1)].map((each) => dateOf(each)));
  return { ...ticks, title: `${[...dates].join(" to ")}, ${zoneName(moments.at(-1))}` };
}

/** The next of 1, 2, 5, 10, 20 and so on. */
export function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(Math.max(least, 1)));
  return [1, 2, 5, 10].map((factor) => factor * power).find((step) => step >= least);
}

function isSteady(moments) {
  const longest = (moments.at(-1) - moments[0]) / 8;
  return moments.slice(1).every((moment, before) => {
    const step = moment - moments[before];
    return step >= 0 && step <= longest;
  });
}

function atRoundTimes(indexes, moments, spacing) {
  const least = ((moments.at(-1) - moments[0]) / (indexes.at(-1) - indexes[0])) * spacing;
  const step = STEPS.find((each) => each >= least) ?? roundStep(least / DAY) * DAY;
  const shift = zoneShift(moments.at(-1));
  const ticks = { positions: [], labels: [] };
  let after = 1;
  for (const shifted of multiples(step, moments[0] + shift, moments.at(-1) + shift)) {
    const moment = shifted - shift;
    while (moments[after] < moment) after += 1;
    const part = (moment - moments[after - 1]) / (moments[after] - moments[after - 1] || 1);
    const position = indexes[after - 1] + part * (indexes[after] - indexes[after - 1]);
    if (position - ticks.positions.at(-1) < 0.75 * spacing) continue;
    ticks.positions.push(position);
    ticks.labels.push(label(moment, step, moments));
  }
  return ticks;
}

function atRoundPositions(indexes, moments, spacing) {
  const positions = multiples(roundStep(1.2 * spacing), indexes[0], indexes.at(-1));
  const shown = positions.map((position) => moments[indexes.findIndex((at) => at >= position)]);
  const steps = shown.slice(1).map((moment, before) => Math.abs(moment - shown[before]));
  const finest = Math.min(...steps.filter(Boolean), MINUTE - 1);
  return { positions, labels: shown.map((moment) => label(moment, finest, moments)) };
}

function label(moment, step, moments) {
  if (step >= DAY) return dateOf(moment);
  const decimals = Math.max(0, Math.ceil(-Math.log10(step / SECOND)));
  const clock = step >= MINUTE ? timeOfDay(moment).slice(0, 5) : timeOfDay(moment, decimals);
  const spansDays = Math.abs(moments.at(-1) - moments[0]) > DAY;
  return spansDays ? `${clock}<br>${dateOf(moment)}` : clock;
}

function dateOf(moment) {
  return dateAndTime(moment).slice(0, 10);
}

function multiples(step, low, high) {
  const first = Math.ceil(low / step);
  const length = Math.max(0, Math.floor(high / step) - first + 1);
  return Array.from({ length }, (_, place) => (first + place) * step);
}
