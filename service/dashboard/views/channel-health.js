// Each channel's health, with faults first.

import { element } from "../dom.js";
import { icon } from "../icons.js";
import { userText } from "../parts.js";
import { count, fromCode, number } from "../wording.js";

const MOST_SHOWN = 48;

export function channelHealth({ channels }) {
  if (!channels.length) return element("p.muted", "The first sample settles the channels.");
  const faulty = channels.filter(({ health }) => health !== "ok");
  const ordered = [...faulty, ...channels.filter(({ health }) => health === "ok")];
  const all = count(channels.length, "channel");
  const verb = (subjects) => (subjects === 1 ? "is" : "are");
  const summary = faulty.length
    ? `${count(faulty.length)} of ${all} ${verb(faulty.length)} left out for now.`
    : `${channels.length === 1 ? "The" : "All"} ${all} ${verb(channels.length)} healthy.`;
  const hidden = ordered.length - MOST_SHOWN;
  return [
    element("p", summary),
    element(
      "ul.channels",
      ordered.slice(0, MOST_SHOWN).map(chip),
      hidden > 0 && element("li.plain", `and ${count(hidden)} more`),
    ),
  ];
}

function chip({ name, health, noise }) {
  const title = noise ? `Noise: ${number(noise)} RMS` : null;
  if (health === "ok") return element("li", { title }, icon("clear"), userText(name));
  const tone = health === "learning" ? "learning" : "warning";
  return element(
    `li.${tone}`,
    { title },
    icon(tone),
    userText(name),
    element("b", fromCode(health)),
  );
}
