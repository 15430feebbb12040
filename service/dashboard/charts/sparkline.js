// A stream's recent statistic against its threshold. Plain SVG, since a page holds dozens.

import { svgElement } from "../dom.js";
import { statisticScale } from "./statistic-scale.js";

const [WIDTH, HEIGHT, INSET] = [200, 36, 2];

export function sparkline(trace) {
  const { height } = statisticScale(trace.statistic, trace.threshold);
  const span = trace.index.at(-1) - trace.index[0] || 1;

  function line(kind, values) {
    const steps = values.map((value, point) => {
      if (value === null) return "";
      const x = (WIDTH * (trace.index[point] - trace.index[0])) / span;
      const y = HEIGHT - INSET - (HEIGHT - INSET) * height(value);
      return `${(values[point - 1] ?? null) === null ? "M" : "L"}${x.toFixed(1)} ${y.toFixed(1)}`;
    });
    return svgElement("path", { class: kind, d: steps.join("") });
  }

  return svgElement(
    "svg",
    {
      class: "sparkline",
      viewBox: `0 0 ${WIDTH} ${HEIGHT}`,
      preserveAspectRatio: "none",
      "aria-hidden": "true",
    },
    line("threshold", trace.threshold),
    line("statistic", trace.statistic),
  );
}
