// Small pieces that several pages share.

import { Unreachable } from "./api.js";
import { element, fill } from "./dom.js";
import { feed } from "./feed.js";
import { icon } from "./icons.js";
import { showsUtc } from "./preferences.js";
import { capitalised, count, dateAndTime, fullTime } from "./wording.js";

export function badge(tone, shape, text) {
  return element(`span.badge.${tone}`, icon(shape), text);
}

/** A stream that is not wholly watched does not get to look as if it were. */
export function stateBadges(stream) {
  const fault = stream.damaged
    ? badge("warning", "warning", "Damaged")
    : stream.silent && badge("warning", "silent", "Silent");
  const silenced = Boolean(stream.silenced_until) && badge("plain", "silenced", "Silenced");
  if (fault && stream.state !== "alarm") return [fault, silenced];
  const inactive = stream.active === false && badge("plain", "pause", "Inactive");
  if (stream.condition === "inactive") return [inactive, silenced];
  if (stream.condition === "unwatched") return [badge("warning", "silent", "Nothing watched"), silenced];
  const unsound = stream.unsound_channels;
  const gaps = unsound > 0 && badge("warning", "warning", `${count(unsound, "channel")} not watched`);
  if (stream.condition === "degraded") return [gaps, silenced];
  return [badge(stream.state, stream.state, capitalised(stream.state)), fault || inactive || gaps, silenced];
}

/** Each leads to the streams that share it. */
export function labelLinks(labels) {
  return Object.entries(labels ?? {}).map(([name, value]) => {
    const href = `#/?${new URLSearchParams({ label: `${name}=${value}` })}`;
    return element("a.label", { href }, `${name}: `, userText(value));
  });
}

/** What a silence, or people, have made of an event. */
export function reviewBadges({ silenced, acknowledged, acknowledged_by: by, verdict }) {
  return [
    silenced && badge("plain", "silenced", "Silenced"),
    acknowledged && badge("plain", "clear", ["Acknowledged", byWhom(by)]),
    verdict === "real" && badge("warning", "warning", "Real"),
    verdict === "normal" && badge("monitoring", "monitoring", "Normal"),
  ].filter(Boolean);
}

export function byWhom(user) {
  return user && user !== "anonymous" ? [" by ", userText(user)] : null;
}

export function field(label, input, hint) {
  return element("label.field", label, input, hint && element("small", hint));
}

export function choices(attributes, texts) {
  const options = Object.entries(texts).map(([value, text]) => element("option", { value }, text));
  return element("select", attributes, options);
}

/** An input for a date and time in the zone on show. `moment()` gives it in ISO, or null. */
export function timeInput(attributes = {}) {
  const node = element("input", { type: "datetime-local", step: 1, ...attributes });
  const moment = () => {
    // The browser gives out nothing of a date without its time.
    if (node.validity.badInput) throw new Error(`${labelOf(node)}: give a whole date and a time of day`);
    const time = Date.parse(node.value + (showsUtc() ? "Z" : ""));
    return Number.isFinite(time) ? new Date(time).toISOString() : null;
  };
  const show = (time) => (node.value = Date.parse(time) ? dateAndTime(time).replace(" ", "T") : "");
  return Object.assign(node, { moment, show });
}

function labelOf(input) {
  return input.ariaLabel ?? input.closest("label").firstChild.textContent;
}

/** A name from the data, kept from turning the text around it right to left. */
export function userText(text) {
  return element("bdi", text);
}

export function moment(time, text) {
  return element("time", { datetime: time, title: fullTime(time) }, text);
}

export function card(title, ...children) {
  return element("section.card", { "aria-label": title }, element("h2", title), children);
}

/** From `[label, value]` pairs; a pair that is false or has no value is left out. */
export function facts(pairs) {
  return pairs
    .filter((pair) => pair && pair[1] !== null && pair[1] !== undefined)
    .map(([label, ...value]) => element("div", element("dt", label), element("dd", value)));
}

/** A place for what went wrong, read out when it changes. */
export function problemLine() {
  const node = element("div.problem", { role: "alert" });
  let shown = null;

  function show(error) {
    shown = error;
    const text = error && capitalised(inFieldNames(error.message, node.closest("form")));
    fill(node, error ? [icon("warning"), element("span", text)] : []);
    if (error instanceof Unreachable || error?.status >= 500) {
      feed.addEventListener("resumed", () => shown === error && show(null), { once: true });
    }
  }

  return { node, show };
}

/** The server names a setting as programs do, and a form has its own name for it. */
export function inFieldNames(message, form) {
  const named = /(?<!['\w])([a-z]+(?:_[a-z]+)+\b|^[a-z]+(?=:|, item| needs))(?:=(\w+))?/g;
  return message.replace(named, (whole, name, value) => {
    const input = form?.querySelector(`label > [name="${name}"]`);
    const option = value && input?.querySelector(`[value="${value}"]`);
    return input ? `“${option?.text ?? labelOf(input)}”${value && !option ? ` ${value}` : ""}` : whole;
  });
}

export function breadcrumbs(...links) {
  const all = [["#/", "Streams"], ...links];
  const items = all.map(([href, text]) => element("a", { href }, userText(text)));
  return element("nav.breadcrumbs", { "aria-label": "Breadcrumb" }, items);
}

export function missingPage(title, explanation) {
  return element(
    "div.card.lone",
    element("h1", title),
    element("p.muted", explanation),
    element("a.button", { href: "#/" }, "All streams"),
  );
}
