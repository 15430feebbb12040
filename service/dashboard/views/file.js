// The episodes in a file that is dropped on any page. The server stores nothing of it.

import { LONG_WAIT, request } from "../api.js";
import { buildFigure } from "../charts/figure.js";
import { loadPlotly, PLOT_OPTIONS } from "../charts/plotly.js";
import { legend } from "../charts/trace-chart.js";
import { element, fill } from "../dom.js";
import { breadcrumbs, card, field, inFieldNames, missingPage, problemLine, userText } from "../parts.js";
import { changes } from "../preferences.js";
import { capitalised, count, dateAndTime, inZone, length, number, percent, zoneName } from "../wording.js";
import { episodeLength, inWords } from "./event-list.js";
import { readOptions } from "./file-options.js";
import { settingsForm } from "./settings-form.js";

const MOST_LISTED = 200;
const drops = new EventTarget();
let chosen = null;

export function takeDroppedFiles(signal) {
  const holdsFiles = (event) => event.dataTransfer?.types.includes("Files");

  function drop(event) {
    if (!holdsFiles(event)) return;
    event.preventDefault();
    [chosen] = event.dataTransfer.files;
    location.hash = "#/file";
    drops.dispatchEvent(new Event("file"));
  }

  window.addEventListener("dragover", (event) => holdsFiles(event) && event.preventDefault(), { signal });
  window.addEventListener("drop", drop, { signal });
}

export function showFile(page) {
  page.setTitle("Try a file");
  if (page.access.role !== "admin") {
    page.root.append(missingPage("Try a file", "This needs an admin's token."));
    return;
  }
  const problem = problemLine();
  const picker = element("input", { type: "file", onchange: pick, onclick: () => (picker.value = "") });
  const options = readOptions();
  const question = element("div.question", { hidden: true }, options.asked, element("button.primary", "Run with this"));
  const episodes = element("div");
  const form = settingsForm({});
  const result = element("div");
  const plot = element("div.plot", { role: "img", "aria-label": "The channels and the statistic" });
  const frame = element("div.plot-frame", plot);
  const key = element("div.legend");
  let running = new AbortController();
  let found = null;

  function pick() {
    [chosen] = picker.files;
    run();
  }

  async function run(submission) {
    submission?.preventDefault();
    if (!chosen) return;
    running.abort();
    running = new AbortController();
    const signal = AbortSignal.any([running.signal, page.signal]);
    problem.show(null);
    found = null;
    result.replaceChildren(card(chosen.name, element("p.muted", "Reading…")));
    try {
      // A browser refuses to read a file that has changed since it was chosen.
      await chosen.slice(0, 1).arrayBuffer().catch(() => {
        picker.value = "";
        throw new Error("the file has changed on disk since it was chosen; choose it again");
      });
      const query = { settings: JSON.stringify(form.changes()), ...options.values() };
      found = await request("detect", { method: "POST", query, body: chosen, signal, patience: LONG_WAIT });
      question.hidden = !options.askAbout(found.notes.join(" "));
      result.replaceChildren(card(chosen.name, summary(found, whole), frame, key), card("Episodes", episodes));
      await draw();
    } catch (error) {
      if (signal.aborted) return;
      result.replaceChildren();
      question.hidden = !options.askAbout(error.message);
      problem.show(error);
    }
  }

  async function draw() {
    if (found) fill(episodes, listing(found));
    const plotly = await loadPlotly();
    if (!found || !frame.isConnected) return;
    const { data, layout, ...drawn } = buildFigure({
      trace: carriersFirst(found),
      range: [0, Math.max(found.samples - 1, 1)],
      episodes: episodesOf(found),
      marks: [],
      units: unitsIn(found.events),
      width: frame.clientWidth,
      screenHeight: document.documentElement.clientHeight,
    });
    key.replaceChildren(...legend(drawn));
    await plotly.react(plot, data, layout, { ...PLOT_OPTIONS, staticPlot: true });
  }

  const hint = "Or drop it anywhere on the page. Its start must be normal; nothing is stored.";
  const settings = element(
    "details",
    element("summary", "Settings"),
    form.node,
    element("h2", "How to read the file"),
    options.node,
    element("button.primary", "Run again"),
  );
  const whole = element("form.card", { onsubmit: run }, field("A recording", picker, hint), problem.node, question, settings);
  page.root.append(
    breadcrumbs(),
    element("div.heading", element("h1", "Try a file")),
    whole,
    result,
  );
  const { signal } = page;
  drops.addEventListener("file", () => run(), { signal });
  changes.addEventListener("change", draw, { signal });
  window.addEventListener("resize", draw, { signal });
  signal.addEventListener("abort", () => window.Plotly?.purge(plot));
  run();
}

function carriersFirst({ trace, events }) {
  const shares = events.flatMap(({ channels }) => channels ?? []);
  const most = ({ name }) =>
    shares.reduce((best, one) => (one.name === name ? Math.max(best, Math.round(10 * one.share)) : best), 0);
  const ranks = new Map(trace.channels.map((channel) => [channel, most(channel)]));
  return { ...trace, channels: trace.channels.toSorted((one, other) => ranks.get(other) - ranks.get(one)) };
}

function unitsIn(events) {
  return new Map(events.flatMap(({ channels }) => channels ?? []).map(({ name, unit }) => [name, unit]));
}

function episodesOf({ events, samples }) {
  const clears = new Map(events.map((event) => [event.alarm_index, event]));
  const alarms = events.filter(({ type }) => type === "alarm");
  const holds = clears.size > 1 || alarms.length === 1;
  return alarms.map((alarm, place) => {
    const clear = clears.get(alarm.index);
    const isOpen = !clear && holds && place === alarms.length - 1;
    const stop = clear?.index ?? (isOpen ? samples : alarm.index);
    const { onset_index: onset, index: start, threshold } = alarm;
    return { id: place + 1, onset, start, stop, threshold, alarm, clear };
  });
}

function summary({ samples, channels, sample_rate: rate, monitored, events, notes }, form) {
  const alarms = events.filter(({ type }) => type === "alarm").length;
  const extent = `${count(samples, "sample")} of ${count(channels.length, "channel")}`;
  const clock = rate ? ` (${length(samples, rate)} at ${number(rate)} Hz)` : "";
  const outcome = monitored ? count(alarms, "episode") : "Nothing was monitored";
  const warnings = events.filter(({ type }) => type === "warning").map(({ message }) => message);
  const remarks = [...new Set([...notes, ...warnings])].slice(0, 8);
  return [
    element("p.promise", `${outcome} in ${extent}${clock}.`),
    remarks.map((remark) => element("p.muted", userText(`${capitalised(inFieldNames(inZone(remark), form))}.`))),
  ];
}

function listing(found) {
  const episodes = episodesOf(found);
  const rows = episodes.slice(0, MOST_LISTED).map(({ id, alarm, clear }) => {
    const at = (time, index) => (time ? dateAndTime(time, 2) : `sample ${count(index)}`);
    const whole = { ...alarm, ...(clear?.channels.length && clear), explanation: alarm.explanation, onset_time: alarm.onset_time };
    const lasted = clear && `; lasted ${episodeLength(clear)}`;
    const carriers = whole.channels.filter(({ share }, place) => !place || share >= 0.05);
    const shares = carriers.map(({ name, share }) => `${name} (${percent(share)})`).join(", ");
    const details = element("div.muted", `Detected at ${at(alarm.time, alarm.index)}, on `, userText(shares));
    const began = element("time", `Began ${at(alarm.onset_time, alarm.onset_index)}`);
    return element("li", element("b", id), began, element("span.summary", inWords(whole), lasted, details));
  });
  const more = episodes.length - rows.length;
  const rest = !episodes.length ? "None." : more > 0 && `And ${count(more)} more.`;
  const time = episodes[0]?.alarm.time;
  const zone = time && `Times are shown in ${zoneName(time)}. The file's own count as UTC, unless it or the settings name a zone.`;
  return [element("ol.events", rows), zone && element("p.muted", zone), rest && element("p.muted", rest)];
}
