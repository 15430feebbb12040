// The setting `per_channel` as a table, with a row for each name or pattern.

import { element } from "../dom.js";
import { choices } from "../parts.js";

const WATCH = { "": "Default", both: "Rise or fall", rise: "Rise", fall: "Fall" };
const COLUMNS = {
  name: "Channel, or a pattern with *",
  unit: "Unit",
  watch: "Watch",
  ignore_below: "Ignore below",
  wraps_at: "Wraps at",
  low: "Valid from",
  high: "Valid to",
};
const MOST_OFFERED = 200;
let forms = 0;

/** `changes()` has the whole setting if any of it was edited. */
export function channelForm(held, names, readNumber) {
  const offered = names.slice(0, MOST_OFFERED).map((value) => element("option", { value }));
  const list = element("datalist", { id: `channel-names-${(forms += 1)}` }, offered);
  const table = element("div.channel-rows");
  const rows = [];

  function add(name = "", { valid = [], ...own } = {}) {
    const values = { name, low: valid[0], high: valid[1], ...own };
    const cells = Object.entries(COLUMNS).map(([key, label]) => {
      const attributes = { autocomplete: "off", list: key === "name" && list.id };
      const input = key === "watch" ? choices({}, WATCH) : element("input", attributes);
      input.value = values[key] ?? "";
      return [key, input, element("label.field", label, input)];
    });
    rows.push(Object.fromEntries(cells));
    table.append(element("div", { role: "group" }, cells.map((cell) => cell[2])));
    return cells[0][1];
  }

  function read() {
    const entries = rows.flatMap((row) => {
      const text = (key) => row[key].value.trim() || null;
      const number = (key) => text(key) && readNumber(text(key), { label: COLUMNS[key] });
      const valid = text("low") || text("high") ? [number("low"), number("high")] : null;
      const sizes = { ignore_below: number("ignore_below"), wraps_at: number("wraps_at"), valid };
      const given = Object.entries({ unit: text("unit"), watch: text("watch"), ...sizes });
      const own = given.filter(([, value]) => value !== null);
      if (own.length && !text("name")) throw new Error("Channels: a row has no channel's name");
      return own.length ? [[text("name"), Object.fromEntries(own)]] : [];
    });
    if (new Set(entries.map(([name]) => name)).size < entries.length) {
      throw new Error("Channels: two rows have the same name");
    }
    return entries.length ? Object.fromEntries(entries) : null;
  }

  for (const [name, own] of Object.entries(held ?? {})) add(name, own);
  const before = JSON.stringify(read());
  const node = element(
    "details",
    element("summary", "Units and limits of channels"),
    table,
    list,
    element("button", { type: "button", onclick: () => add().focus() }, "Add a channel"),
  );
  return { node, changes: () => (JSON.stringify(read()) === before ? {} : { per_channel: read() }) };
}
