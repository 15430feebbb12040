// One stream: its chart, design, channels and events.

import { request, streamPath } from "../api.js";
import { TraceChart } from "../charts/trace-chart.js";
import { roundSpan, WindowControls } from "../charts/window-controls.js";
import { arrange, element, fill } from "../dom.js";
import { EventHistory } from "../event-history.js";
import { feed } from "../feed.js";
import { alarmLink, streamLink } from "../links.js";
import {
  breadcrumbs,
  card,
  facts,
  labelLinks,
  missingPage,
  moment,
  problemLine,
  stateBadges,
  timeInput,
  userText,
} from "../parts.js";
import { count, dateAndTime, explanation, length, NOTHING, number, when } from "../wording.js";
import { channelHealth } from "./channel-health.js";
import { designInWords } from "./design-words.js";
import { eventList } from "./event-list.js";
import { firstSampleCommand } from "./first-sample.js";
import { patternCard } from "./patterns.js";
import { streamActions } from "./stream-actions.js";
import { arrivalRate, lastSample, shownDeviation } from "./stream-table.js";
import { baselineList, trainingPanel } from "./training.js";

export function showStream(page) {
  const { subject: name, signal } = page;
  const refreshSoon = () => soon();
  const [problem, refusal] = [problemLine(), problemLine()];
  const training = trainingPanel(page, refreshSoon);
  const baselines = baselineList(page, refreshSoon);
  const baselineCard = card("Baselines", baselines.node);
  const patterns = patternCard(page, refreshSoon);
  const actions = streamActions(page, refreshSoon, training.open);
  const events = eventList({ step: 8, namesStreams: false, refresh: refreshSoon });
  const history = new EventHistory({ stream: name, types: "all", signal });
  const state = element("span.badges", { role: "status" });
  const labels = element("span.labels");
  const figures = element("dl.figures");
  const notices = element("div");
  const chartPlace = element("div");
  const design = element("div");
  const channels = element("div");
  const details = element(
    "div",
    { hidden: true },
    figures,
    notices,
    refusal.node,
    chartPlace,
    training.node,
    element(
      "div.columns",
      element("div", card("Design", design), card("Channel health", channels), baselineCard, patterns.node),
      card("Events", events.nodes),
    ),
  );
  const title = element("div.title", element("h1", userText(name)), state, labels);
  const heading = element("div.heading", title, actions.node);
  const content = element("div", breadcrumbs(), heading, actions.outcome, problem.node, details);
  const gone = missingPage("No such stream", [
    "The server has no stream named ",
    userText(name),
    ".",
  ]);
  let chart = null;
  let historyOf = null;

  async function refresh() {
    const detail = await request(streamPath(name), { signal });
    arrange(page.root, [content]);
    details.hidden = false;
    actions.show(detail);
    fill(state, stateBadges(detail));
    fill(figures, keyFigures(detail));
    fill(labels, labelLinks(detail.labels));
    const start = detail.next_offset ? detail.warmup && warmUpProgress(detail) : howToSend(detail, page.access);
    fill(notices, alarmNotice(detail), silenceNotice(detail), start);
    patterns.show(detail);
    fill(design, designInWords(detail));
    fill(channels, channelHealth(detail));
    const version = [detail.created, detail.state, detail.last_alarm?.id].join();
    if (historyOf !== version) await readHistory(version);
    await events.show(history);
    chart ??= newChart(detail);
    const openUntil = detail.state === "alarm" ? detail.next_offset : null;
    await chart.show({
      detail,
      names: carriersFirst(detail),
      episodesIn: (range) => history.episodesIn(range, openUntil),
    });
    await baselines.show(detail);
    baselineCard.hidden = Boolean(detail.settings.noise_power);
    problem.show(null);
  }

  async function readHistory(version) {
    // Noted first, so that news during the read is not overwritten.
    historyOf = version;
    await history.refresh().catch((error) => {
      historyOf = null;
      throw error;
    });
  }

  function newChart({ design, state, last_alarm: alarm, next_offset: end, sample_rate: rate }) {
    const sinceOnset = state === "alarm" && alarm ? end - alarm.onset_index : 0;
    const wanted = Math.max(10 * (design?.expected_delay ?? 0), 3000, 3 * sinceOnset);
    const home = { last: roundSpan(wanted, rate), end: null };
    const controls = new WindowControls(home, windowIn(page.query), ({ last, end }) => {
      window.history.replaceState(null, "", streamLink(name, end ? { last, end } : { last }));
      soon();
    });
    const date = timeInput({ "aria-label": "Go to a date", onchange: () => jump().catch(refusal.show) });
    date.addEventListener("blur", () => date.validity.badInput && jump().catch(refusal.show));

    async function jump() {
      refusal.show(null);
      if (!date.moment()) return;
      const query = { time: date.moment() };
      const { index } = await request(`${streamPath(name)}/position`, { query, signal });
      controls.centreOn(index);
    }

    controls.node.prepend(date);
    const made = new TraceChart({
      title: "Signals",
      stream: name,
      controls,
      signal,
      refresh: soon,
      picker: () => training.picker,
    });
    chartPlace.append(made.node);
    return made;
  }

  function onProblem(error) {
    const isGone = ["stream_not_found", "invalid_stream_name", "not_found"].includes(error.code);
    arrange(page.root, [isGone ? gone : content]);
    if (error.code === "stream_damaged") {
      details.hidden = true;
      fill(state, stateBadges({ damaged: true }));
      actions.show(null);
    }
    problem.show(error);
  }

  const concerns = (event) => event.stream === name;
  feed.addEventListener("event", ({ detail }) => concerns(detail) && (historyOf = null), {
    signal,
  });
  for (const news of ["resumed", "changed"]) feed.addEventListener(news, () => (historyOf = null), { signal });
  page.setTitle(name);
  page.root.append(content);
  const soon = page.keepFresh(refresh, { every: 300, onProblem, concerns });
}

function windowIn(query) {
  const [last, end] = ["last", "end"].map((name) => Number(query.get(name)));
  if (!Number.isSafeInteger(last) || last < 1) return null;
  return { last, end: Number.isSafeInteger(end) && end > 0 ? end : null };
}

function carriersFirst({ channels, state, last_alarm: alarm }) {
  const carriers = state === "alarm" && alarm ? alarm.channels.filter(({ share }) => share > 0.1) : [];
  const names = channels.map(({ name }) => name);
  const first = carriers.map(({ name }) => name).filter((name) => names.includes(name));
  return [...new Set([...first, ...names])];
}

function alarmNotice({ state, last_alarm: alarm }) {
  if (state !== "alarm" || !alarm?.explanation) return null;
  const link = element("a", { href: alarmLink(alarm.id) }, `Alarm ${alarm.id}`);
  return element("p.card", link, ": ", userText(explanation(alarm)));
}

/** The statistic dips a little below zero, which tells an operator nothing. */
function shownStatistic({ statistic }) {
  return statistic === null ? null : Math.max(0, Math.round(10 * statistic) / 10);
}

function keyFigures(detail) {
  const alarm = detail.last_alarm;
  const watching = detail.state !== "learning" && detail.active;
  const threshold =
    watching && detail.threshold && element("small", ` / ${number(detail.threshold)}`);
  const link = alarm && { href: alarmLink(alarm.id) };
  return facts([
    ["Deviation", shownDeviation(detail) ?? NOTHING],
    ["Statistic / threshold", number(watching ? shownStatistic(detail) : null), threshold],
    ["Last alarm", alarm ? element("a", link, moment(alarm.time, when(alarm.time))) : "None"],
    ["Last sample", lastSample(detail) ?? "None"],
    ["Arrival rate", arrivalRate(detail) ?? NOTHING],
    ["Samples", count(detail.next_offset)],
    falseAlarms(detail),
  ]);
}

/** Those judged so far, beside those that the rate asked for would have given. */
function falseAlarms({ id, false_alarms: { expected, judged_normal: judged } }) {
  const link = element("a", { href: `#/events?${new URLSearchParams({ stream: id })}` }, count(judged));
  const asked = expected > 0 && expected < 0.01 ? "<0.01" : number(Number(expected.toPrecision(2)));
  return ["False alarms judged", link, element("small", ` / ${asked} expected`)];
}

function silenceNotice({ silenced_until: until }) {
  const link = until && element("a", { href: "#/silences" }, `Silenced until ${dateAndTime(until)}`);
  return until && element("p.card", link, ". Nobody is paged, and nothing is learned as normal.");
}

function howToSend({ id, channel_count: width, settings }, access) {
  const named = Array.isArray(settings.channels) ? settings.channels.length : settings.channels;
  return card(
    "Waiting for the first sample",
    element("p", "This sends one, as a number for each channel:"),
    firstSampleCommand(id, width ?? named ?? 3, access),
    element("p.muted", "To send a file, use ", element("code", "subspace-cusum send"), "."),
  );
}

function warmUpProgress({ warmup: { seen, needed }, sample_rate: rate, silenced_until: silenced }) {
  const title = "Learning the baseline";
  if (!needed) return null;
  const toGo = rate && seen < needed ? `, about ${length(needed - seen, rate)} to go` : "";
  const left = silenced ? ", and paused until the silence ends" : toGo;
  return card(
    title,
    element("progress", { max: needed, value: seen, "aria-label": "Warm-up" }),
    element(
      "p.muted",
      `${count(seen)} of ${count(needed, "sample")}${left}. No alarm is raised until it is done.`,
    ),
  );
}
