// The settings as a form. The server judges them; this only turns text into numbers.

import { element } from "../dom.js";
import { METHODS } from "../methods.js";
import { AFTER_ALARM } from "./design-words.js";

const MAIN = [
  {
    name: "false_alarm_every",
    label: "One false alarm every",
    hint: "A duration such as 12h or 30d, or a number of samples",
    text: (settings) => settings.false_alarm_every ?? settings.arl,
    read: readFalseAlarmRate,
  },
  { name: "snr", label: "Weakest change (SNR)", hint: "Signal power over noise power" },
  { name: "method", label: "Method", choices: METHODS },
  { name: "after_alarm", label: "After an alarm", choices: AFTER_ALARM },
];
const FURTHER = [
  { name: "sample_rate", label: "Sample rate (Hz)", blank: "Unknown" },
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
  const read = (given) => ({ [name]: given ? given.split(/\s*,\s*/) : null });
  return { name, label, hint, blank: "None", text, read };
}

/** `changes()` holds only what was edited, so it cannot undo what someone else did meanwhile. */
export function retuneForm(settings) {
  const inputs = new Map();

  function labelled(field) {
    const held = String((field.text ? field.text(settings) : settings[field.name]) ?? "");
    const input = control(field);
    input.value = held;
    inputs.set(field, { input, held });
    return element("label.field", field.label, input, field.hint && element("small", field.hint));
  }

  function changes() {
    const edits = [...inputs]
      .filter(([, { input, held }]) => input.value.trim() !== held)
      .map(([field, { input }]) => (field.read ?? readSetting)(input.value.trim(), field));
    return Object.assign({}, ...edits);
  }

  const nodes = [
    element("p.muted", "The history is kept, and so is the baseline where it still applies."),
    element("div.fields", MAIN.map(labelled)),
    element(
      "details",
      element("summary", "More settings"),
      element("div.fields", FURTHER.map(labelled)),
    ),
  ];
  return { nodes, changes };
}

function control({ name, choices, blank = "Default" }) {
  if (!choices) return element("input", { name, placeholder: blank, autocomplete: "off" });
  const options = Object.entries(choices).map(([value, text]) =>
    element("option", { value }, text),
  );
  return element("select", { name }, options);
}

function readSetting(text, field) {
  if (!text) return { [field.name]: null };
  return { [field.name]: field.choices ? text : readNumber(text, field) };
}

function readFalseAlarmRate(text) {
  if (!text) return { arl: null, false_alarm_every: null };
  return Number.isFinite(Number(text))
    ? { arl: Number(text), false_alarm_every: null }
    : { false_alarm_every: text };
}

function readBand(text, field) {
  const edges = text.split(/\s*[,;]\s*|\s+/);
  if (edges.length === 2) return edges.map((edge) => readNumber(edge, field));
  throw new Error(`${field.label}: expected two numbers such as 0.5, 3, got “${text}”`);
}

function readNumber(text, { label }) {
  if (text && Number.isFinite(Number(text))) return Number(text);
  throw new Error(`${label}: expected a number such as 2 or 0.5, got “${text}”`);
}
