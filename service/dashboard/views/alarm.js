// One alarm: when it began, how it looked, and which channels carry it.

import { download, request, streamPath } from "../api.js";
import { envelopeCard } from "../charts/envelope.js";
import { Spectrogram } from "../charts/spectrogram.js";
import { TraceChart } from "../charts/trace-chart.js";
import { WindowControls } from "../charts/window-controls.js";
import { arrange, element, fill } from "../dom.js";
import { episodesOf } from "../event-history.js";
import { icon } from "../icons.js";
import { streamLink } from "../links.js";
import { METHODS } from "../methods.js";
import {
  badge,
  breadcrumbs,
  card,
  facts,
  labelLinks,
  missingPage,
  moment,
  problemLine,
  reviewBadges,
  userText,
} from "../parts.js";
import {
  count,
  duration,
  explanation,
  frequency,
  fromCode,
  fullTime,
  length,
  NOTHING,
  number,
  percent,
  timeOfDay,
} from "../wording.js";
import { measuredAndExpected } from "./channel-health.js";
import { episodeLength } from "./event-list.js";
import { nextAlarmLink } from "./queue.js";
import { reviewCard } from "./review.js";

const NEIGHBOURS = 40;
const SHARES = { most: 64, least: 0.005 };
// By default the server keeps a thousand samples on either side for as long as the alarm.
const MARGIN = { least: 400, most: 1000 };
const NOT_THERE = ["event_not_found", "stream_not_found", "invalid_parameter", "not_found"];

export function showAlarm(page) {
  const { signal } = page;
  const problem = problemLine();
  const top = element("div");
  const gone = missingPage(
    "No such alarm",
    "It may have passed out of retention, or its stream may have been deleted.",
  );
  let alarm = null;
  let around = null;
  let parts = null;
  let described = null;

  async function refresh() {
    if (gone.isConnected) return;
    alarm = await readAlarm(page.subject, signal);
    if (!alarm) return showGone();
    parts ??= layOut(alarm, top, problem, page, soon);
    const detail = await describeStream(alarm, signal);
    const version = `${detail.state} ${detail.last_alarm?.id}`;
    if (around?.version !== version) around = { version, ...(await neighbours(alarm, signal)) };
    const clear = around.events.find((event) => event.alarm === alarm.id);
    const openUntil = around.reachesNow && detail.state === "alarm" ? detail.next_offset : null;
    const isOpen = openUntil !== null && around.events.at(-1).id === alarm.id;
    page.setTitle(`Alarm ${alarm.id} on ${alarm.stream}`);
    fill(parts.state, stateOf(clear, isOpen), reviewBadges(alarm));
    parts.review.show(alarm, detail);
    // A clear from before episodes were described whole has no channels.
    const whole = clear?.channels?.length ? clear : alarm;
    const said = [explanation(alarm), clear?.explanation].filter(Boolean);
    fill(parts.explanation, said.map((text, n) => element(n ? "p.muted" : "p.promise", userText(text))));
    fill(parts.figures, keyFigures(alarm, clear, whole, isOpen, detail.sample_rate));
    // Not by `fill`, which would copy the bars' widths as style attributes, and those are blocked.
    if (described !== whole.id) parts.shares.replaceChildren(shares(whole, detail.sample_rate));
    described = whole.id;
    fill(parts.record, record(alarm, clear));
    await parts.chart.show({
      detail,
      names: currentNames(whole, detail),
      episodesIn: (range) => episodesOf(around.events, range, openUntil),
      marks: [
        { index: alarm.onset_index, text: "Onset", leads: true },
        { index: alarm.index, text: "Detected", leads: false },
      ],
    });
    await parts.spectrogram?.show(detail, whole.frequency_range ? whole : alarm);
    problem.show(null);
  }

  function showGone() {
    page.setTitle("No such alarm");
    arrange(page.root, [gone]);
  }

  page.setTitle("Alarm");
  page.root.append(top, problem.node);
  const soon = page.keepFresh(refresh, {
    every: 1000,
    onProblem: (error) => (NOT_THERE.includes(error.code) ? showGone() : problem.show(error)),
    concerns: (event) => event.stream === alarm?.stream,
  });
}

async function readAlarm(id, signal) {
  const event = /^\d+$/.test(id) ? await request(`alarms/${id}`, { signal }) : null;
  return event?.type === "alarm" ? event : null;
}

/** A damaged stream cannot be described, but its alarms and their samples can still be read. */
async function describeStream(alarm, signal) {
  try {
    return await request(streamPath(alarm.stream), { signal });
  } catch (error) {
    if (error.code !== "stream_damaged") throw error;
    return { channels: alarm.channels, next_offset: alarm.index + MARGIN.most };
  }
}

/** The alarms and clears on both sides of this one, oldest first. */
async function neighbours(alarm, signal) {
  const path = `${streamPath(alarm.stream)}/alarms`;
  const read = (query) => request(path, { query: { ...query, limit: NEIGHBOURS }, signal });
  const [before, after] = await Promise.all([
    read({ before: alarm.id, order: "newest" }),
    read({ since: alarm.id }),
  ]);
  return { events: [...before.events.reverse(), alarm, ...after.events], reachesNow: !after.next };
}

function layOut(alarm, top, problem, page, refresh) {
  const { signal } = page;
  const lead = alarm.index - alarm.onset_index;
  const margin = Math.min(Math.max(2 * lead, MARGIN.least), MARGIN.most);
  const home = { last: lead + 2 * margin, end: alarm.index + margin };
  const controls = new WindowControls(home, null, refresh);
  const title = "Measured and expected, strongest first";
  const parts = {
    chart: new TraceChart({ title, stream: alarm.stream, controls, signal, refresh }),
    spectrogram: spectrumOf(alarm, signal),
    review: reviewCard(alarm.id, page),
    state: element("span.badges", { role: "status" }),
    explanation: element("div.explanation"),
    figures: element("dl.figures"),
    shares: element("div"),
    record: element("dl.rows"),
  };
  const failure = problemLine();
  const file = [`alarms/${alarm.id}/samples`, { format: "csv", whole: true }, `alarm-${alarm.id}.csv`];
  const onclick = () => download(...file).then(() => failure.show(null), failure.show);
  const wider = { last: 3 * home.last, end: home.end + home.last };
  const buttons = element(
    "div.buttons",
    element("a.button", { href: streamLink(alarm.stream, wider) }, "Show in stream"),
    element("button", { type: "button", onclick }, icon("download"), "Download CSV"),
    nextAlarmLink(page, alarm.id),
  );
  top.append(
    breadcrumbs([streamLink(alarm.stream), alarm.stream]),
    element(
      "div.heading",
      element("div.title", element("h1", `Alarm ${alarm.id}`), parts.state),
      buttons,
    ),
    failure.node,
    problem.node,
    parts.explanation,
    parts.figures,
    parts.review.node,
    ...(parts.spectrogram ? [parts.spectrogram.node] : []),
    parts.chart.node,
    element(
      "div.columns",
      card("Channels that carry it", parts.shares),
      card("Record", parts.record),
    ),
  );
  return parts;
}

function spectrumOf(alarm, signal) {
  if (alarm.cause === "envelope") return envelopeCard(alarm, signal);
  return alarm.frequency_range && !alarm.order ? new Spectrogram(alarm, signal) : null;
}

/** Strongest first. Channels may have been removed since the alarm, or renamed in their places. */
function currentNames(alarm, { channels }) {
  const held = new Set(channels.map(({ name }) => name));
  const names = alarm.channels.map(({ name }) => name);
  const kept = names.filter((name) => held.has(name));
  if (kept.length === names.length || (kept.length && channels.length !== names.length)) return kept;
  const weight = (place) => Math.abs(alarm.direction[place] ?? 0);
  const places = [...channels.keys()].sort((one, other) => weight(other) - weight(one));
  return places.map((place) => channels[place].name);
}

function stateOf(clear, isOpen) {
  if (isOpen) return badge("alarm", "alarm", "Ongoing");
  return clear && badge("plain", "clear", "Cleared");
}

function keyFigures(alarm, clear, whole, isOpen, rate) {
  return facts([
    whole.pattern && ["Repeat of", userText(whole.pattern)],
    whole.frequency_range && ["Frequency", frequency(whole)],
    whole.order && ["Order", number(whole.order), whole.fault && element("small", " ", userText(whole.fault))],
    ["Onset", moment(alarm.onset_time, timeOfDay(alarm.onset_time, 2))],
    ["Detected", moment(alarm.time, timeOfDay(alarm.time, 2))],
    ["Delay", delay(alarm, rate)],
    ["SNR", number(whole.snr)],
    ["Lasted", clear ? episodeLength(clear) : isOpen ? "Ongoing" : NOTHING],
  ]);
}

function record(alarm, clear) {
  const at = (time, index) => [fullTime(time), element("small", `sample ${count(index)}`)];
  return facts([
    ["Stream", element("a", { href: streamLink(alarm.stream) }, userText(alarm.stream))],
    alarm.labels && ["Labels", labelLinks(alarm.labels)],
    ["Estimated onset", at(alarm.onset_time, alarm.onset_index)],
    ["Detected", at(alarm.time, alarm.index)],
    clear && ["Cleared", at(clear.time, clear.index)],
    alarm.cause && ["Found by", METHODS[alarm.cause] ?? fromCode(alarm.cause)],
    alarm.frequency_range?.[0] < alarm.frequency_range?.[1] && [
      "Range at detection",
      `${alarm.frequency_range.map(number).join(" to ")} Hz`,
    ],
    clear && ["SNR at detection", number(alarm.snr)],
    ["Statistic at detection", number(alarm.statistic)],
    ["Threshold", number(alarm.threshold)],
    clear && ["Peak statistic", number(clear.peak)],
  ]);
}

function shares({ type, channels }, rate) {
  const onsets = channels.map((channel) => channel.onset_index).filter(Number.isFinite);
  const first = onsets.reduce((one, other) => Math.min(one, other), Infinity);
  const began = (onset) => (onset === first ? "first" : `+${length(onset - first, rate)}`);
  const shown = channels
    .filter((one, n) => !n || one.share >= SHARES.least || Number.isFinite(one.onset_index))
    .slice(0, SHARES.most);
  const rest = channels.filter((one) => !shown.includes(one));
  const restShare = rest.reduce((sum, { share }) => sum + share, 0);
  const rows = shown.map((channel) => {
    const { name, share, onset_index: onset } = channel;
    const bar = element("span.bar");
    bar.style.width = `${(100 * share) / channels[0].share}%`;
    const since = onsets.length > 1 && Number.isFinite(onset) && began(onset);
    const figures = [element("span", percent(share)), element("span.muted", since)];
    const named = element("span", userText(name), element("small", userText(measuredAndExpected(channel))));
    return element("li", named, element("span", bar), ...figures);
  });
  const scope = type === "clear" ? "Over the whole episode" : "Up to the alarm";
  return element(
    "div",
    element("p.muted", onsets.length > 1 ? `${scope}, and when it began on each.` : `${scope}.`),
    element("ol.shares", rows),
    rest.length > 0 &&
      element("p.muted", `${count(rest.length, "other channel")}: ${percent(restShare)}`),
  );
}

/** On the clock where gaps, as between snapshots, make that far longer than its samples last. */
function delay(alarm, rate) {
  const samples = alarm.index - alarm.onset_index;
  const seconds = (Date.parse(alarm.time) - Date.parse(alarm.onset_time)) / 1000;
  return rate && seconds > 60 + (2 * samples) / rate ? duration(seconds) : length(samples, rate);
}
