// The fields that settle what a file leaves open. They are the route's own parameters.

import { element } from "../dom.js";
import { choices, field } from "../parts.js";

const OPTIONS = {
  exclude: ["Columns to leave out", "Such as label, anomaly"],
  columns: ["Columns to read", "All by default; * stands for any text"],
  missing: ["Marks of a missing value", "Such as -9999"],
  time_zone: ["Time zone of the file", "Such as Europe/Berlin; UTC by default"],
  date_order: ["Order of dates", { dmy: "Day, month, year", mdy: "Month, day, year", ymd: "Year, month, day" }],
  time_unit: [
    "Unit of the times",
    { ns: "Nanoseconds", us: "Microseconds", ms: "Milliseconds", s: "Seconds", min: "Minutes", h: "Hours", d: "Days", excel: "Excel's days" },
  ],
  time_column: ["Column of the times", "Its name, or none"],
  time_format: ["Format of the times", "Such as %d.%m.%Y %H:%M"],
  channel_column: ["Column that names the sensor", "Its name, or none"],
  decimal: ["Decimal mark", { point: "Point", comma: "Comma" }],
  delimiter: ["Between the cells", "One character, tab or space"],
  encoding: ["Text encoding", "Such as cp1251"],
  header: ["First row", { true: "Names the columns", false: "Holds values" }],
  transpose: ["Each row is", { false: "A sample", true: "A channel" }],
  skip_lines: ["Lines to skip at the top", null],
};

export function readOptions() {
  const fields = Object.entries(OPTIONS).map(([name, [label, hint]]) =>
    hint?.constructor === Object
      ? field(label, choices({ name }, { "": "As the file shows", ...hint }))
      : field(label, element("input", { name, autocomplete: "off" }), hint),
  );
  const inputOf = (each) => each.querySelector("[name]");
  const [node, asked] = [element("div.fields", fields), element("div.fields")];

  /** Brings out the fields that a message of the server's names. False if it names none. */
  function askAbout(message) {
    const isNamed = (each) => {
      const { name, value } = inputOf(each);
      const asOption = name.includes("_") ? name : `(?:with|use|give|say|set|in|or) ${name}`;
      return new RegExp(`\\b${asOption}\\b`).test(message) || (value && each.parentNode === asked);
    };
    const named = fields.filter(isNamed);
    asked.replaceChildren(...named);
    node.replaceChildren(...fields.filter((each) => !named.includes(each)));
    return named.length > 0;
  }

  const values = () => Object.fromEntries(fields.map(inputOf).map(({ name, value }) => [name, value.trim() || null]));
  return { node, asked, askAbout, values };
}
