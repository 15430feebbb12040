// The settings as a form. The server judges them; this only turns text into numbers.

import { element } from "../dom.js";
import { METHODS } from "../methods.js";
import { choices, field as labelledField } from "../parts.js";
import { count, namesIn } from "../wording.js";
import { channelForm } from "./channel-form.js";
import { AFTER_ALARM, conditionText } from "./design-words.js";

const UNITS = { y: 31_557_600, d: 86_400, h: 3600, min: 60, s: 1, ms: 1e-3 };
const MAIN = [
  {
    name: "false_alarm_every",
    label: "One false alarm every",
    hint: "A duration such as 12h or 30 days, or a count such as 1,000,000 samples",
    text: (settings) => settings.false_alarm_every ?? falseAlarmText(settings),
    read: readFalseAlarmRate,
  },
  { name: "sample_rate", label: "Sample rate (Hz)", blank: "Unknown" },
  { name: "snr", label: "Weakest change (SNR)", hint: "Signal power over noise power" },
  { name: "method", label: "Method", choices: METHODS },
  {
    name: "speed",
    label: "Channel of the speed (rpm)",
    blank: "None",
    method: "spectral",
    read: (text) => ({ speed: text || null }),
  },
  {
    name: "fault_orders",
    label: "Fault orders",
    blank: "None",
    hint: "Such as outer race=3.585, inner race=5.415",
    method: "spectral",
    text: (settings) => Object.entries(settings.fault_orders ?? {}).map((pair) => pair.join("=")).join(", "),
    read(text, field) {
      const pairs = namesIn(text).map((each) => each.split(/\s*=\s*/));
      const orders = pairs.map(([name, order = ""]) => [name, readNumber(order, field)]);
      return { fault_orders: text ? Object.fromEntries(orders) : null };
    },
  },
  {
    name: "direction",
    label: "Direction",
    blank: "Needed",
    hint: "A weight for each channel, such as 1, 1, 0",
    method: "exact",
    text: (settings) => settings.direction?.join(", "),
    read: (text, field) => ({ direction: text ? namesIn(text).map((each) => readNumber(each, field)) : null }),
  },
  { name: "after_alarm", label: "After an alarm", choices: AFTER_ALARM },
];
const FURTHER = [
  {
    name: "band",
    label: "Band (Hz)",
    blank: "None",
    hint: "Low and high, such as 0.5, 3",
    text: (settings) => settings.band?.join(", "),
    read: (text, field) => ({ band: text ? readBand(text, field) : null }),
  },
  {
    name: "min_sensors",
    label: "Sensors needed for an alarm",
    hint: "A change learns a new baseline",
  },
  listField("context", "Context channels", "Such as load, speed"),
  {
    name: "active_when",
    label: "Active when",
    blank: "Always",
    hint: "Such as running > 0.5, or mode = AUTO, MANUAL",
    text: ({ active_when: condition }) => condition && conditionText(condition),
    read: (text, field) => ({ active_when: text ? readCondition(text, field) : null }),
  },
  {
    name: "settle",
    label: "Settling time after a start",
    blank: "None",
    hint: "A duration such as 30m",
    read: (text) => ({ settle: text || null }),
  },
  {
    name: "labels",
    label: "Labels",
    blank: "None",
    hint: "Such as site=north, line=2",
    text: ({ labels }) => Object.entries(labels ?? {}).map((pair) => pair.join("=")).join(", "),
    read: (text, field) => ({ labels: text ? readLabels(text, field) : null }),
  },
  listField("cycles", "Cycles", "Such as 1d, 1w"),
  {
    name: "cycle_zone",
    label: "Time zone of the cycles",
    blank: "UTC",
    read: (text) => ({ cycle_zone: text || null }),
  },
  {
    name: "max_lateness",
    label: "Longest wait for a reading",
    blank: "Automatic",
    hint: "A duration such as 30s, for sensors that report separately",
    read: (text) => ({ max_lateness: text || null }),
  },
  { name: "warmup", label: "Warm-up (samples)", blank: "Automatic" },
  { name: "noise_power", label: "Noise power", blank: "Learned" },
  { name: "rank", label: "Rank" },
  { name: "hop", label: "Hop (samples)" },
  { name: "window", label: "Window (samples)", blank: "Designed" },
  { name: "drift", label: "Drift", blank: "Designed" },
  { name: "threshold", label: "Threshold", blank: "Designed" },
];

function listField(name, label, hint) {
  const text = (settings) => settings[name]?.join(", ");
  const read = (given) => ({ [name]: given ? namesIn(given) : null });
  return { name, label, hint, blank: "None", text, read };
}

/** `changes()` holds only what was edited, so it cannot undo what someone else did meanwhile. */
export function settingsForm(settings, channelNames = []) {
  const inputs = new Map();
  const channels = channelForm(settings.per_channel, channelNames, readNumber);

  function labelled(field) {
    const held = String((field.text ? field.text(settings) : settings[field.name]) ?? "");
    const input = control(field, held);
    input.value = held;
    inputs.set(field, { input, held });
    return labelledField(field.label, input, field.hint);
  }

  const applies = ({ method }) => !method || method === node.querySelector("[name=method]").value;

  function showThoseThatApply() {
    for (const [field, { input }] of inputs) input.parentNode.hidden = !applies(field);
  }

  function changes() {
    const edits = [...inputs]
      .map(([field, { input, held }]) => [field, applies(field) ? input.value.trim() : "", held])
      .filter(([, text, held]) => text !== held)
      .map(([field, text]) => (field.read ?? readSetting)(text, field));
    return Object.assign(channels.changes(), ...edits);
  }

  const node = element(
    "div.settings",
    { onchange: showThoseThatApply },
    element("div.fields", MAIN.map(labelled)),
    element(
      "details",
      element("summary", "More settings"),
      element("div.fields", FURTHER.map(labelled)),
    ),
    channels.node,
  );
  showThoseThatApply();
  return { node, changes };
}

function control({ name, choices: texts, blank = "Default" }, held) {
  if (!texts) return element("input", { name, placeholder: blank, autocomplete: "off" });
  return choices({ name }, held ? texts : { "": blank, ...texts });
}

function readSetting(text, field) {
  if (!text) return { [field.name]: null };
  return { [field.name]: field.choices ? text : readNumber(text, field) };
}

/** As a duration that the server reads, where the sample rate is known. */
function falseAlarmText({ arl, sample_rate: rate }) {
  if (!arl || !rate) return arl && count(arl, "sample");
  const units = Object.entries(UNITS);
  const [unit, seconds] = units.find(([, each]) => arl / rate >= each) ?? units.at(-1);
  return `${Number((arl / rate / seconds).toPrecision(3))}${unit}`;
}

function readFalseAlarmRate(text) {
  if (!text) return { arl: null, false_alarm_every: null };
  const samples = Number(text.replace(/,(?=\d{3})|samples?$/g, ""));
  // A bare number is refused: "30" for "30d" would flood the pager.
  if (/^[\d,.e ]+$/.test(text)) throw new Error(`One false alarm every: give a unit, as in ${text} samples or 30 days`);
  return /samples?$/.test(text) && Number.isFinite(samples)
    ? { arl: samples, false_alarm_every: null }
    : { false_alarm_every: text };
}

function readCondition(text, field) {
  const [, channel, test] = text.match(/^([^<>=]+?)\s*([<>=].*)$/) ?? [];
  const limits = test?.match(/^(?:>\s*([^\s=]+))?\s*(?:and\s*)?(?:<\s*([^\s=]+))?$/);
  const limit = (given) => (given ? readNumber(given, field) : null);
  if (limits) return { channel, above: limit(limits[1]), below: limit(limits[2]) };
  const words = namesIn(test?.match(/^==?\s*(.+)$/)?.[1] ?? "");
  if (words.length) return { channel, equals: words.map((word) => (Number.isFinite(+word) ? +word : word)) };
  throw new Error(`${field.label}: expected a test such as running > 0.5, got “${text}”`);
}

function readLabels(text, { label }) {
  const pairs = text.replace(/[\s,;]+$/, "").split(/\s*[,;]\s*(?=\w+\s*=)/).map((each) => each.match(/^([^=]+?)\s*=\s*(.+)$/));
  if (pairs.every(Boolean)) return Object.fromEntries(pairs.map(([, name, value]) => [name, value]));
  throw new Error(`${label}: expected a name and a value such as site=north, got “${text}”`);
}

function readBand(text, field) {
  const edges = text.split(/[,;\s]+/).filter(Boolean);
  if (edges.length === 2) return edges.map((edge) => readNumber(edge, field));
  throw new Error(`${field.label}: expected two numbers such as 0.5, 3, got “${text}”`);
}

function readNumber(text, { label }) {
  const plain = /^-?[1-9]\d{0,2}(,\d{3})+(\.\d*)?$/.test(text) ? text.replaceAll(",", "") : text;
  if (text && Number.isFinite(Number(plain))) return Number(plain);
  throw new Error(`${label}: expected a number such as 2 or 0.5, got “${text}”`);
}
