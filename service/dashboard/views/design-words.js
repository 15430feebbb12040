// A stream's design as a promise in plain words, and the values behind it.

import { element } from "../dom.js";
import { METHODS } from "../methods.js";
import { facts, userText } from "../parts.js";
import { count, howOften, length, number } from "../wording.js";

export const AFTER_ALARM = {
  hold: "Hold until it ends",
  restart: "Restart at zero",
  relearn: "Learn a new baseline",
};

export function designInWords(detail) {
  const { design, settings, spectrum, sample_rate: rate } = detail;
  if (!design) return element("p.muted", "The design follows once the channels are known.");
  const patterns = Object.keys(settings.patterns ?? {});
  const values = facts([
    ["Method", METHODS[design.method] ?? design.method],
    ["Threshold", number(design.threshold)],
    design.drift > 0 && ["Drift", number(design.drift)],
    design.window && ["Window", count(design.window, "sample")],
    design.rank > 1 && ["Rank", design.rank],
    design.hop > 1 && ["Hop", count(design.hop, "sample")],
    rate && ["Sample rate", `${number(rate)} Hz`],
    settings.band && ["Band", `${settings.band.map(number).join(" to ")} Hz`],
    ...(spectrum && rate ? spectrumFacts(spectrum) : []),
    settings.speed && ["Speed", userText(settings.speed)],
    settings.min_sensors > 1 && ["An alarm needs", count(settings.min_sensors, "sensor")],
    patterns.length > 0 && ["Remembered", userText(patterns.join(", "))],
    settings.active_when && ["Active when", userText(conditionText(settings.active_when))],
    settings.settle && ["Settles for", settings.settle],
    settings.cycles && ["Cycles", settings.cycles.join(", ")],
    settings.known_subspace && ["Projected out", count(settings.known_subspace.length, "vector")],
    ["After an alarm", AFTER_ALARM[settings.after_alarm]],
  ]);
  return [
    element("p.promise", promise(design, rate, settings.speed)),
    element("p.muted", grounds(detail)),
    element("dl.values", values),
  ];
}

export function conditionText({ channel, above, below, equals }) {
  const limits = [above !== undefined && `> ${above}`, below !== undefined && `< ${below}`];
  return `${channel} ${equals ? `= ${equals.join(", ")}` : limits.filter(Boolean).join(" and ")}`;
}

function spectrumFacts({ resolution, lines, masked, allowance }) {
  const ranges = masked.map((edges) => edges.map(number).join(" to "));
  return [
    ["Finest bins", `${number(resolution)} Hz`],
    lines.length > 0 && ["Normal lines", `${lines.map(number).join("; ")} Hz`],
    masked.length > 0 && ["They hide tones at", `${ranges.join("; ")} Hz`],
    allowance > 1.5 && ["Unsteady noise costs tones", `${number(10 * Math.log10(allowance))} dB`],
  ];
}

function promise({ arl, snr, expected_delay: delay }, rate, speed) {
  const often = arl ? `One false alarm ${howOften(arl, rate)}` : "Hardly any false alarms";
  if (speed) return `${often}; impacts, every order of the shaft and each band's level are watched.`;
  // An alarm that takes about as long as a false one has found nothing.
  const found =
    delay && !(delay > arl / 2) ? `is found in about ${length(delay, rate)}` : "is missed";
  return `${often}; a change of SNR ${number(snr)} ${found}.`;
}

/** What the promise rests on, so that it is not taken for more than it is. */
function grounds({ design, model_design: model, calibration, settings, sample_rate: rate }) {
  if (settings.noise_power) {
    return `This holds for white Gaussian noise of the power given, ${number(settings.noise_power)}.`;
  }
  if (!calibration) return "These are the figures for ideal noise, until the baseline is learned.";
  const sentences = [
    `Calibrated on ${length(calibration.samples, rate)} of this stream's quiet data.`,
  ];
  if (calibration.supported_arl) {
    const supported = length(calibration.supported_arl, rate);
    sentences.push(`That supports one false alarm in ${supported}; rarer ones are an extrapolation.`);
  }
  if (settings.speed) return sentences[0];
  if (design.snr > model.snr) {
    sentences.push(`SNR ${number(model.snr)} was asked for, but is too weak for this noise.`);
  } else if (design.expected_delay > 1.2 * model.expected_delay) {
    sentences.push(`In ideal noise the delay would be ${length(model.expected_delay, rate)}.`);
  }
  return sentences.join(" ");
}
