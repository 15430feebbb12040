// Numbers, durations and times as people read them.

import { serverNow } from "./api.js";
import { showsUtc } from "./preferences.js";

export const NOTHING = "–";

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const twoDigits = new Intl.NumberFormat("en", { maximumSignificantDigits: 2 });
const threeDigits = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const fourDigits = new Intl.NumberFormat("en", { maximumSignificantDigits: 4 });
const inWords = new Intl.NumberFormat("en", {
  notation: "compact",
  compactDisplay: "long",
  maximumSignificantDigits: 2,
});
const UNITS = [
  { seconds: 31_557_600, short: "y", long: "year", once: "a year" },
  { seconds: 86_400, short: "d", long: "day", once: "a day" },
  { seconds: 3600, short: "h", long: "hour", once: "an hour" },
  { seconds: 60, short: "min", long: "minute", once: "a minute" },
  { seconds: 1, short: "s", long: "second", once: "a second" },
  { seconds: 1e-3, short: "ms", long: "millisecond", once: "a millisecond" },
];

export function number(value) {
  if (!Number.isFinite(value)) return NOTHING;
  const size = Math.abs(value);
  if (size >= 1e6 || (size > 0 && size < 1e-3)) {
    return value.toExponential(2).replace(/\.?0*e\+?/, "e");
  }
  return (size >= 100 ? whole : threeDigits).format(value + 0);
}

/** `count(1200, "sample")` is "1,200 samples". */
export function count(value, noun) {
  const digits = whole.format(value);
  return noun ? `${digits} ${noun}${digits === "1" ? "" : "s"}` : digits;
}

export function percent(share) {
  return share > 0 && share < 0.005 ? "<1%" : `${Math.round(100 * share)}%`;
}

function unitFor(seconds, least) {
  return UNITS.find((unit) => seconds >= least * unit.seconds) ?? UNITS.at(-1);
}

export function duration(seconds) {
  const unit = unitFor(seconds, 0.995);
  const amount = seconds / unit.seconds;
  return `${(amount < 100 ? twoDigits : whole).format(amount)}\u00a0${unit.short}`;
}

/** A number of samples, as a duration where the rate is known. */
export function length(samples, rate) {
  return rate ? duration(samples / rate) : count(samples, "sample");
}

/** Where an event lies: "212.4 Hz" for a tone, or "225 Hz (200 to 250)". */
export function frequency({ frequency: middle, frequency_range: [low, high] }) {
  const edges = high - low > middle / 50 ? ` (${number(low)} to ${number(high)})` : "";
  return `${fourDigits.format(middle)}\u00a0Hz${edges}`;
}

/** "a day", "every 2.8 hours" or "every 1 million samples". */
export function howOften(samples, rate) {
  if (!rate) return `every ${(samples < 1e6 ? twoDigits : inWords).format(samples)} samples`;
  const unit = unitFor(samples / rate, 0.95);
  const amount = samples / rate / unit.seconds;
  if (Math.abs(amount - 1) <= 0.05) return unit.once;
  return `every ${(amount < 1e6 ? threeDigits : inWords).format(rounded(amount))} ${unit.long}s`;
}

function rounded(amount) {
  return amount < 10 ? Number(amount.toPrecision(2)) : Math.round(amount);
}

export function ago(time) {
  const seconds = (serverNow() - Date.parse(time)) / 1000;
  if (seconds < 2) return "just now";
  const unit = unitFor(seconds, 1);
  return `${Math.floor(seconds / unit.seconds)} ${unit.short} ago`;
}

/** An age for what is recent. The data's own clock may lie in the distant past, or ahead. */
export function when(time) {
  const age = serverNow() - Date.parse(time);
  return age > -5000 && age < 86_400_000 ? ago(time) : dateAndTime(time).slice(0, -3);
}

/** Milliseconds to add to UTC for the zone on show. */
export function zoneShift(moment) {
  return showsUtc() ? 0 : -60_000 * new Date(moment).getTimezoneOffset();
}

export function zoneName(time) {
  const minutes = Math.round(zoneShift(time) / 60_000);
  if (!minutes) return "UTC";
  const [hours, rest] = [Math.floor(Math.abs(minutes) / 60), Math.abs(minutes) % 60];
  return `UTC${minutes < 0 ? "−" : "+"}${hours}${rest ? `:${String(rest).padStart(2, "0")}` : ""}`;
}

/** "2026-03-02 08:00:52", with `decimals` more digits, from ISO text or milliseconds. */
export function dateAndTime(time, decimals = 0) {
  const moment = new Date(time).getTime();
  const text = new Date(moment + zoneShift(moment)).toISOString().replace("T", " ");
  return text.slice(0, decimals ? 20 + decimals : 19);
}

export function timeOfDay(time, decimals = 0) {
  return dateAndTime(time, decimals).slice(11);
}

export function fullTime(time) {
  return `${dateAndTime(time, 3)} ${zoneName(time)}`;
}

/** An event's explanation, with its time in the zone on show. */
export function explanation({ explanation: text, onset_time: onset }) {
  return text?.replace(/since (?:\w+ \d+ \w+ ([\d:]+) UTC|sample \d+)\.$/, (whole, clock = "00:00:00") => {
    if (!onset) return whole;
    const shifted = new Date(Date.parse(onset) + zoneShift(onset));
    const [, day, month] = shifted.toUTCString().split(" ");
    const weekday = shifted.toLocaleDateString("en", { weekday: "long", timeZone: "UTC" });
    return `since ${weekday} ${Number(day)} ${month} ${timeOfDay(onset).slice(0, clock.length)}.`;
  });
}

/** A server's sentence, with its times in the zone on show. */
export function inZone(text) {
  return text.replace(/\d{4}-\d\d-\d\dT[\d:.]+Z/g, (time) => dateAndTime(time));
}

/** The name of the zone on show, for the server to write a file in. */
export function shownZone() {
  return showsUtc() ? null : Intl.DateTimeFormat().resolvedOptions().timeZone;
}

/** A list as people type it: with commas between, or else semicolons, and perhaps one more. */
export function namesIn(text) {
  return text.split(text.includes(",") ? "," : ";").map((name) => name.trim()).filter(Boolean);
}

/** A code such as "channel_flat" as "Channel flat". */
export function fromCode(code) {
  return capitalised(code.replaceAll("_", " "));
}

export function capitalised(text) {
  return text.charAt(0).toUpperCase() + text.slice(1);
}
