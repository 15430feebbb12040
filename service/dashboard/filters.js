// A list's filters. They live in the address, so that Back and links keep them.

import { request } from "./api.js";
import { element, fill } from "./dom.js";
import { field } from "./parts.js";
import { changes } from "./preferences.js";

/** `fields` gives a label and an input for each name. `onChange` follows any edit. */
export function filterCard(page, fields, problem, onChange) {
  const inputs = Object.entries(fields).map(([name, [, input]]) => [name, input]);
  const initial = new Map(inputs.map(([name, input]) => [name, input.value]));
  let chosen = page.query;

  function show([name, input]) {
    if (input.show) input.show(chosen.get(name));
    else input.value = chosen.get(name) ?? initial.get(name);
  }

  function edited() {
    try {
      const values = read().filter(([name, value]) => value && value !== initial.get(name));
      problem.show(null);
      if (String(chosen) === String(new URLSearchParams(values))) return;
      chosen = new URLSearchParams(values);
    } catch (error) {
      problem.show(error);
      return;
    }
    history.pushState(null, "", `#/${page.page}${chosen.size ? `?${chosen}` : ""}`);
    onChange();
  }

  const read = () => inputs.map(([name, input]) => [name, input.moment ? input.moment() : input.value.trim()]);
  const times = inputs.filter(([, input]) => input.moment);
  const labelled = Object.values(fields).map(([label, input]) => field(label, [input, input.offers]));
  // While it offers names, Firefox tells of no change at Enter.
  const onkeyup = ({ key }) => key === "Enter" && edited();
  inputs.forEach(show);
  changes.addEventListener("change", () => times.forEach(show), { signal: page.signal });
  return {
    node: element("div.card.fields", { role: "search", onchange: edited, onfocusout: edited, onkeyup }, labelled),
    values: () => Object.fromEntries(inputs.map(([name]) => [name, chosen.get(name) || initial.get(name) || null])),
  };
}

/** An input that offers the names of streams. */
export function streamInput(signal, placeholder = "Any, or a part of a name") {
  const offers = element("datalist", { id: "stream-names" });
  const attributes = { list: offers.id, placeholder, maxlength: 200, autocomplete: "off" };
  const input = element("input", { ...attributes, oninput: offer, onfocus: offer });

  async function offer() {
    const typed = input.value;
    const names = await namesHolding(typed.trim(), signal).catch(() => []);
    if (typed === input.value) fill(offers, names.map((value) => element("option", { value })));
  }

  return Object.assign(input, { offers });
}

/** For `GET /alarms`: a whole name means that stream, and any other text is a part of names. */
export async function withStreamResolved({ stream, ...others }, signal) {
  const isWhole = stream && (await namesHolding(stream, signal)).includes(stream);
  return { ...others, [isWhole ? "stream" : "search"]: stream };
}

async function namesHolding(search, signal) {
  const { streams } = await request("streams", { query: { search, limit: 50 }, signal });
  return streams.map(({ id }) => id);
}
