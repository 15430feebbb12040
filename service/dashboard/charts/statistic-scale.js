// An earthquake can take the statistic to a billion thresholds, and the climb to the threshold must
// stay readable beside that. So the scale is linear up to the threshold, and may be logarithmic above.

import { roundStep } from "./time-axis.js";

const LINEAR_UP_TO = 4; // thresholds
const HEADROOM = 1.08;

/** `height(value)` runs from 0 to about 1, and `ticks` are values. */
export function statisticScale(statistics, thresholds) {
  const highest = (values) => values.reduce((most, value) => Math.max(most, value ?? 0), 0);
  const threshold = highest(thresholds) || 1;
  const top = Math.max(highest(statistics), 1.3 * threshold);
  if (top <= LINEAR_UP_TO * threshold) {
    const step = roundStep(top / 4);
    return {
      height: (value) => Math.max(value, 0) / top / HEADROOM,
      ticks: [0, 1, 2, 3, 4].map((place) => place * step).filter((tick) => tick <= top),
      isLogarithmic: false,
    };
  }
  const decades = Math.log10(top / threshold);
  const linearPart = Math.max(0.4, 1 / (1 + 2 * decades));
  const height = (value) =>
    (value <= threshold
      ? (linearPart * Math.max(value, 0)) / threshold
      : linearPart + ((1 - linearPart) * Math.log10(value / threshold)) / decades) / HEADROOM;
  const ticks = [0, threshold];
  for (let power = Math.floor(Math.log10(threshold)); 10 ** power <= top; power += 1) {
    for (const tick of (decades < 1.5 ? [1, 2, 5] : [1]).map((factor) => factor * 10 ** power)) {
      if (tick <= top && height(tick) - height(ticks.at(-1)) > 0.14) ticks.push(tick);
    }
  }
  return { height, ticks, isLogarithmic: true };
}
