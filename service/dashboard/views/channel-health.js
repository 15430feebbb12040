// Each channel's health, with faults first.

import { element } from "../dom.js";
import { icon } from "../icons.js";
import { userText } from "../parts.js";
import { count, fromCode, number } from "../wording.js";

const MOST_SHOWN = 48;
const SOUND = ["ok", "context"];

export function channelHealth({ channels }) {
  if (!channels.length) return element("p.muted", "The first sample settles the channels.");
  const faulty = channels.filter(({ health }) => !SOUND.includes(health));
  const ordered = [...faulty, ...channels.filter(({ health }) => SOUND.includes(health))];
  const all = count(channels.length, "channel");
  const verb = (subjects) => (subjects === 1 ? "is" : "are");
  const summary = faulty.length
    ? `${count(faulty.length)} of ${all} ${verb(faulty.length)} not fully watched.`
    : `${channels.length === 1 ? "The" : "All"} ${all} ${verb(channels.length)} healthy.`;
  const hidden = ordered.length - MOST_SHOWN;
  return [
    element("p", summary),
    element(
      "ul.channels",
      ordered.slice(0, MOST_SHOWN).map(chip),
      hidden > 0 && element("li.plain", `and ${count(hidden)} more`),
    ),
    channels.some(({ detectable }) => detectable) &&
      element("p.muted", "Beside each is the weakest lasting noise that would raise an alarm."),
  ];
}

function chip({ name, health, noise, detectable, detectable_tone: tone }) {
  const title = noise ? `Noise: ${number(noise)} RMS` : null;
  const ofTone = tone ? `, or a tone of ${number(tone)}` : "";
  const hears = detectable ? element("small", ` ${number(detectable)} RMS${ofTone}`) : null;
  if (health === "ok") return element("li", { title }, icon("clear"), userText(name), hears);
  const word = element("b", fromCode(health));
  if (health === "context") return element("li.plain", userText(name), word);
  const look = health === "learning" ? "learning" : "warning";
  return element(`li.${look}`, { title }, icon(look), userText(name), word);
}
