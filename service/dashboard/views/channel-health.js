// Each channel's health and latest value, with faults first and then the furthest from normal.

import { scaleValue } from "../charts/lane-scales.js";
import { element } from "../dom.js";
import { icon } from "../icons.js";
import { userText } from "../parts.js";
import { count, fromCode, number } from "../wording.js";

const MOST_SHOWN = 48;
const SOUND = ["ok", "context"];

export function channelHealth(detail) {
  const { channels } = detail;
  if (!channels.length) return element("p.muted", "The first sample settles the channels.");
  const rank = ({ health, deviation }) => (SOUND.includes(health) ? Math.floor(deviation) : 1e99);
  const ordered = channels.toSorted((one, other) => rank(other) - rank(one));
  const hidden = ordered.length - MOST_SHOWN;
  return [
    element("p", summary(detail)),
    element(
      "ul.channels",
      ordered.slice(0, MOST_SHOWN).map((channel) => chip(channel, detail)),
      hidden > 0 && element("li.plain", `and ${count(hidden)} more`),
    ),
  ];
}

/** Health is claimed only where it has been seen. */
function summary({ channels, state, active, silent, next_offset: samples }) {
  const faulty = channels.filter(({ health }) => !SOUND.includes(health)).length;
  const all = count(channels.length, "channel");
  const verb = (subjects) => (subjects === 1 ? "is" : "are");
  if (!samples) return "No samples yet, so nothing is known of the channels.";
  if (silent) return "No samples are coming. This is how the channels last stood.";
  if (!active) return "The plant is inactive, so no channel is watched.";
  if (state === "learning") return "The channels are judged once the baseline is learned.";
  if (faulty) return `${count(faulty)} of ${all} ${verb(faulty)} not fully watched.`;
  if (state === "alarm") return "Every sensor works.";
  return `${channels.length === 1 ? "The" : "All"} ${all} ${verb(channels.length)} healthy.`;
}

function chip(channel, { state, active, silent }) {
  const { name, health, noise, deviation, detectable, detectable_tone: tone } = channel;
  const ofTone = tone ? `, or a tone of ${number(tone)}` : "";
  const hears = detectable ? `. Weakest noise that would alarm: ${number(detectable)} RMS${ofTone}` : "";
  const title = noise ? `Noise: ${number(noise)} RMS${hears}` : null;
  const parts = [userText(name), element("small", userText(measuredAndExpected(channel, noise)))];
  if (!SOUND.includes(health)) {
    const look = ["learning", "unseen"].includes(health) ? "learning" : "warning";
    return element(`li.${look}`, { title }, icon(look), parts, element("b", fromCode(health)));
  }
  if (health === "context") return element("li.plain", parts, element("b", "Context"));
  if (state === "learning" || !active || silent) return element("li.plain", { title }, parts);
  const isOut = state === "alarm" && deviation >= 1;
  return element(isOut ? "li.alarm" : "li", { title }, icon(isOut ? "alarm" : "clear"), parts);
}

/** "84 °C; 71 expected", with the digits that show a difference of `least`. */
export function measuredAndExpected({ measured, expected, unit, change, noise_ratio: ratio }, least) {
  if (ratio && ["noisier", "quieter"].includes(change)) return `${scaleValue(ratio, 1)} times the usual noise`;
  if (!Number.isFinite(measured)) return "";
  const text = (value) => scaleValue(value, least ?? Math.abs(measured - (expected ?? measured)));
  const against = Number.isFinite(expected) ? `; ${text(expected)} expected` : "";
  return `${text(measured)}${unit ? ` ${unit}` : ""}${against}`;
}
