// A list of events, newest first, that grows on request.

import { arrange, element } from "../dom.js";
import { alarmLink, streamLink } from "../links.js";
import { badge, moment, reviewBadges, userText } from "../parts.js";
import { showsUtc } from "../preferences.js";
import { capitalised, count, dateAndTime, duration, explanation, frequency, inZone, number, percent } from "../wording.js";

const KINDS = {
  alarm: { tone: "alarm", shape: "alarm", summary: alarmSummary },
  clear: { tone: "plain", shape: "clear", summary: clearSummary },
  warning: { tone: "warning", shape: "warning", summary: (event) => capitalised(inZone(event.message)) },
  ready: {
    tone: "monitoring",
    shape: "monitoring",
    summary: (event) => `Baseline learned from ${count(event.samples, "sample")}`,
  },
};

export function eventList({ step, namesStreams, refresh, empty = "Nothing has happened yet." }) {
  const list = element("ol.events");
  const none = element("p.muted", { hidden: true }, empty);
  const more = element("button", { type: "button", hidden: true, onclick: grow }, "Show older");
  let wanted = step;
  let rows = new Map();

  function grow() {
    wanted += Math.max(step, 25);
    refresh();
  }

  async function show(history) {
    await history.holdAtLeast(wanted);
    const entries = history.events.slice(0, wanted).map((event) => {
      const { id, time, acknowledged, acknowledged_by: by, verdict, note } = event;
      const key = [id, time, showsUtc(), acknowledged, by, verdict, note].join(" ");
      return [key, rows.get(key) ?? row(event, namesStreams)];
    });
    rows = new Map(entries);
    arrange(list, [...rows.values()]);
    none.hidden = rows.size > 0;
    more.hidden = !history.hasOlder && history.events.length <= wanted;
  }

  return { nodes: [list, none, more], show };
}

function row(event, namesStreams) {
  const { tone, shape } = KINDS[event.type];
  return element("li", badge(tone, shape, capitalised(event.type)), eventCells(event, namesStreams));
}

export function eventCells(event, namesStreams) {
  const { summary } = KINDS[event.type];
  return [
    moment(event.time, dateAndTime(event.time)),
    namesStreams && element("a.stream", { href: streamLink(event.stream) }, userText(event.stream)),
    element("span.summary", summary(event), event.note && element("q", userText(event.note))),
    element("span.badges", reviewBadges(event)),
  ];
}

function alarmSummary(event) {
  const link = element("a", { href: alarmLink(event.id) }, `Alarm ${event.id}`);
  return [link, ": ", inWords(event)];
}

function clearSummary(event) {
  const ended = `Alarm ${event.alarm} ended after ${episodeLength(event)}; `;
  return event.channels?.length
    ? [ended, ...strengthAndPlace(event), event.explanation && [". ", userText(event.explanation)]]
    : `${ended}peak ${number(event.peak)}`;
}

/** What the channels do, and then the detector's own figures. */
export function inWords(event) {
  const figures = strengthAndPlace(event);
  return event.explanation ? [userText(explanation(event)), " ", element("span.muted", figures)] : figures;
}

function strengthAndPlace(event) {
  const { snr, channels, pattern } = event;
  const [{ name, share }] = channels;
  const reached = channels.filter((channel) => Number.isFinite(channel.onset_index)).length;
  return [
    ...(pattern ? ["a repeat of ", userText(pattern), ", "] : []),
    `SNR ${number(snr)}`,
    event.frequency_range && ` at ${frequency(event)}`,
    reached > 1 && ` on ${count(reached, "channel")}`,
    ", led by ",
    /^\d+$/.test(name) && "channel ",
    userText(name),
    ` (${percent(share)})`,
  ];
}

export function episodeLength(clear) {
  return clear.duration_seconds
    ? duration(clear.duration_seconds)
    : count(clear.duration, "sample");
}
