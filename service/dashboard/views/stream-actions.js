// What can be done to a stream. An operator may silence it, and anyone may export.

import { download, LONG_WAIT, operates, request, streamPath } from "../api.js";
import { element, fill } from "../dom.js";
import { icon } from "../icons.js";
import { choices, field, problemLine, timeInput, userText } from "../parts.js";
import { backtestPreview } from "./backtest.js";
import { openDialog } from "./dialog.js";
import { settingsForm } from "./settings-form.js";
import { askForSilence } from "./silences.js";

const NOTE_LASTS = 6000;

export function streamActions({ subject: name, access, signal }, refresh, train) {
  const path = streamPath(name);
  const problem = problemLine();
  const note = element("div.done", { role: "status" });
  const button = (text, onclick, title) =>
    element("button", { type: "button", hidden: true, title, onclick }, text);
  const buttons = {
    retune: button("Retune", retune, "Change the settings"),
    silence: button("Silence", () => askForSilence(name, signal, refresh), "Page nobody for a time"),
    rearm: button("Re-arm", rearm, "Put the statistic to zero and clear an open alarm"),
    train: button("Train", () => train(described), "Learn a new baseline from stored samples"),
    relearn: button("Relearn", relearn, "Learn a new baseline from the samples to come"),
    remove: button("Delete", remove),
  };
  const exporting = button("Export", exportSamples, "Download stored samples");
  let described = null;
  let fading;

  async function act(route, options, outcome) {
    const { notes = [] } = await request(route, options);
    problem.show(null);
    fill(note, notes.length ? [icon("warning"), `Stored, but ${notes.join("; ")}.`] : [icon("clear"), outcome]);
    clearTimeout(fading);
    if (!notes.length) fading = setTimeout(() => fill(note), NOTE_LASTS);
    refresh();
  }

  function retune() {
    const form = settingsForm(described.settings, described.channels.map((channel) => channel.name));
    const asked = () => ({ settings: form.changes(), baseline: "in_force" });
    const preview = backtestPreview(described, asked, form.node, signal, "With these settings");
    const kept = "The history is kept. So is the baseline, which is refitted if the change needs that.";
    openDialog({
      title: ["Retune ", userText(name)],
      content: [element("p.muted", kept), form.node, preview.node],
      action: "Apply",
      signal,
      async doubts() {
        const options = { method: "PATCH", query: { dry_run: true }, body: form.changes(), patience: LONG_WAIT };
        return (await request(path, options)).notes;
      },
      async submit() {
        const body = form.changes();
        if (Object.keys(body).length) await act(path, { method: "PATCH", body, patience: LONG_WAIT }, "Retuned.");
      },
    }).addEventListener("close", preview.stop);
  }

  function exportSamples() {
    const [from, to] = [timeInput(), timeInput()];
    const format = choices({}, { csv: "CSV", json: "JSON", npy: "NumPy" });
    const fields = [
      field("From", from, "Leave it empty for the oldest"),
      field("To", to, "Leave it empty for the newest"),
      field("Format", format),
    ];
    openDialog({
      title: ["Export samples of ", userText(name)],
      content: element("div.fields", fields),
      action: "Download",
      signal,
      submit() {
        const query = { from: from.moment(), to: to.moment(), format: format.value };
        return download(`${path}/samples`, query, `${name}.${format.value}`);
      },
    });
  }

  function rearm() {
    const outcome = "Re-armed: the statistic starts again from zero.";
    act(`${path}/rearm`, { method: "POST" }, outcome).catch(problem.show);
  }

  function relearn() {
    openDialog({
      title: ["Relearn the baseline of ", userText(name), "?"],
      content: element(
        "p",
        "Whatever the sensors show next is taken as normal, and no alarm is raised until the " +
          "warm-up is over. Train leaves no such gap. The history is kept, and so is this baseline.",
        described?.silenced_until && element("b", " Nothing is learned until its silence has ended."),
      ),
      action: "Relearn",
      tone: "danger",
      signal,
      submit: () => act(`${path}/relearn`, { method: "POST" }, "Learning a new baseline."),
    });
  }

  function remove() {
    openDialog({
      title: ["Delete ", userText(name), "?"],
      content: element(
        "p",
        "Its settings, samples and events are removed for good. If its sensors go on sending, " +
          "they start a new stream, without the settings given here.",
      ),
      action: "Delete",
      tone: "danger",
      signal,
      async submit() {
        await request(path, { method: "DELETE" });
        if (!signal.aborted) location.hash = "#/";
      },
    });
  }

  /** null for a damaged stream, which can only be relearned or deleted. */
  function show(detail) {
    described = detail;
    buttons.retune.hidden = !detail;
    buttons.rearm.hidden = !detail || detail.state === "learning";
    buttons.relearn.hidden = Boolean(detail?.settings.noise_power);
    buttons.train.hidden = !detail?.next_offset || buttons.relearn.hidden;
    buttons.remove.hidden = buttons.silence.hidden = exporting.hidden = false;
  }

  const allowed = access.role === "admin" ? Object.values(buttons) : operates(access) && buttons.silence;
  const node = element("div.buttons", exporting, allowed);
  return { node, outcome: [problem.node, note], show };
}
