// A stream's mean deviation over its recent past, against the level of an alarm. Plain SVG, since a
// page holds dozens.

import { svgElement } from "../dom.js";

const [WIDTH, HEIGHT, INSET] = [200, 36, 2];

export function sparkline(deviations) {
  // A root, so that a rise towards the alarm's level still shows beside a later peak.
  const top = Math.sqrt(Math.max(1.2, ...deviations));
  const y = (value) => (HEIGHT - INSET - ((HEIGHT - 2 * INSET) * Math.sqrt(value)) / top).toFixed(1);
  const x = (point) => ((WIDTH * point) / deviations.length).toFixed(1);
  const steps = deviations.map((value, point) => {
    if (value === null) return "";
    return `${(deviations[point - 1] ?? null) === null ? "M" : "L"}${x(point)} ${y(value)}H${x(point + 1)}`;
  });
  return svgElement(
    "svg",
    {
      class: "sparkline",
      viewBox: `0 0 ${WIDTH} ${HEIGHT}`,
      preserveAspectRatio: "none",
      "aria-hidden": "true",
    },
    svgElement("path", { class: "threshold", d: `M0 ${y(1)}H${WIDTH}` }),
    svgElement("path", { class: "statistic", d: steps.join("") }),
  );
}
