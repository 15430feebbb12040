// The overview's table.

import { sparkline } from "../charts/sparkline.js";
import { arrange, element, fill } from "../dom.js";
import { icon } from "../icons.js";
import { alarmLink, streamLink } from "../links.js";
import { labelLinks, moment, stateBadges, userText } from "../parts.js";
import { ago, count, duration, explanation, fromCode, NOTHING, number, when } from "../wording.js";

const COLUMNS = [
  { title: "Stream", name: "name", content: nameOf },
  { title: "State", name: "state", content: stateBadges },
  { title: "Deviation", name: "level", content: level },
  { title: "Arrival rate", name: "rate", content: arrivalRate },
  { title: "Last sample", name: "sample", content: lastSample },
  { title: "Last alarm", name: "last-alarm", content: lastAlarm },
  { title: "Last warning", name: "last-warning", content: lastWarning },
];
const GOOD_NEWS = ["stream_resumed", "channel_recovered"];

export function streamTable() {
  const body = element("tbody");
  const titles = COLUMNS.map(({ title }) => element("th", { scope: "col" }, title));
  const node = element("table.streams", element("thead", element("tr", titles)), body);
  let rows = new Map();

  /** Streams that share the label `group` come together, and get a heading. */
  function show(streams, group) {
    const before = rows;
    const row = (key, selector) => rows.set(key, before.get(key) ?? element(selector)).get(key);
    rows = new Map();
    for (const stream of streams) {
      const value = Object.hasOwn(stream.labels, group) ? stream.labels[group] : null;
      // No stream's name holds a slash.
      if (group && !rows.has(`/${value ?? ""}`)) {
        const text = value === null ? `No ${group}` : [`${group}: `, userText(value)];
        fill(row(`/${value ?? ""}`, "tr.group"), element("th", { colspan: COLUMNS.length }, text));
      }
      draw(row(stream.id, "tr"), stream);
    }
    arrange(body, [...rows.values()]);
  }

  return { node, show };
}

function draw(node, stream) {
  node.className = stream.state === "alarm" ? "in-alarm" : "";
  const cells = COLUMNS.map(({ title, name, content }) => {
    const shown = content(stream);
    const cell = `td.${name}${shown ? "" : ".nothing"}`;
    return element(cell, { "data-title": title }, shown || NOTHING);
  });
  fill(node, cells);
}

function nameOf(stream) {
  const width = stream.channel_count ? count(stream.channel_count, "channel") : "No samples yet";
  return [
    element("a", { href: streamLink(stream.id), title: stream.id }, userText(stream.id)),
    element("small", width, " ", labelLinks(stream.labels)),
  ];
}

function level(stream) {
  const { trend, state, last_alarm: alarm } = stream;
  if (state === "learning" || !trend) return null;
  const span = `Over ${duration(trend.deviation.length * trend.step_seconds)}`;
  const figures = element("span", element("b", shownDeviation(stream) ?? NOTHING), element("small", span));
  const why = state === "alarm" && alarm?.explanation && element("small", "When found: ", userText(explanation(alarm)));
  return [element("div", element("span.spark", sparkline(trend.deviation)), figures), why];
}

/** Null where it is out of date, or nothing is being watched. */
export function shownDeviation({ deviation, active, silent, damaged, condition }) {
  if (deviation === null || !active || silent || damaged || condition === "unwatched") return null;
  return deviation < 10 ? deviation.toFixed(1) : number(deviation);
}

export function arrivalRate({ rate, silent }) {
  if (!rate || silent) return null;
  return rate >= 0.95 ? `${number(rate)}/s` : `${number(rate * 60)}/min`;
}

export function lastSample({ last_arrival: time }) {
  return time && moment(time, ago(time));
}

function lastAlarm({ last_alarm: alarm }) {
  return alarm && element("a", { href: alarmLink(alarm.id) }, moment(alarm.time, when(alarm.time)));
}

function lastWarning({ last_warning: warning }) {
  if (!warning) return null;
  const tone = GOOD_NEWS.includes(warning.code) ? "muted" : "warned";
  const shape = icon(tone === "muted" ? "clear" : "warning");
  return [
    element(`span.${tone}`, { title: warning.message }, shape, fromCode(warning.code)),
    element("small", moment(warning.time, when(warning.time))),
  ];
}
