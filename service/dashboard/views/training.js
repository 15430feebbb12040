// Training a stream on its stored samples, chosen on the chart; and the baselines that it keeps.

import { LONG_WAIT, request, streamPath } from "../api.js";
import { element, fill } from "../dom.js";
import { badge, choices, field, problemLine, timeInput } from "../parts.js";
import { capitalised, count, dateAndTime, length } from "../wording.js";
import { backtestPreview } from "./backtest.js";
import { openDialog } from "./dialog.js";

const ROLES = { span: "The span to learn from", exclude: "A period to leave out" };
const SOURCES = {
  "warm-up": "A warm-up",
  samples: "Stored samples",
  file: "A file",
  refit: "Refitted for new settings",
  upgrade: "From an earlier release",
};

/** While it is open, `picker` is what the chart does with a drag. */
export function trainingPanel({ subject: name, signal }, refresh) {
  const path = streamPath(name);
  const node = element("div");
  const panel = { node, picker: null, open };

  function open(detail) {
    const chosen = { span: null, exclude: [] };
    const problem = problemLine();
    const role = choices({}, ROLES);
    const [from, to] = [timeInput(), timeInput()];
    const keepReal = element("input", { type: "checkbox" });
    const list = element("ul.picks");
    const form = element("div", list, element("label", keepReal, " Also learn from alarms judged real"));
    const asked = () => ({ from: chosen.span?.[0], to: chosen.span?.[1], exclude: chosen.exclude, keep_real: keepReal.checked });
    const preview = backtestPreview(detail, () => ({ train: asked() }), form, signal, "With this baseline");
    const apply = element("button.primary", { type: "button", onclick: () => train() }, "Apply");
    const button = (text, onclick) => element("button", { type: "button", onclick }, text);

    function pick(edges) {
      const [first, last] = edges.map((edge) => Math.max(Math.round(edge), 0));
      if (role.value === "span") [chosen.span, role.value] = [[first, last], "exclude"];
      else chosen.exclude.push([first, last]);
      changed();
    }

    async function pickTimes() {
      if (!from.moment() || !to.moment()) throw new Error("Give both times");
      const at = (input) => request(`${path}/position`, { query: { time: input.moment() }, signal });
      pick((await Promise.all([from, to].map(at))).map(({ index }) => index));
    }

    function changed() {
      const line = (verb, [first, last], remove) => {
        const words = `${verb} samples ${count(first)} to ${count(last)} (${length(last - first, detail.sample_rate)}) `;
        return element("li", words, button("Remove", () => (remove(), changed())));
      };
      const span = chosen.span && line("Learn from", chosen.span, () => (chosen.span = null));
      const others = chosen.exclude.map((each, n) => line("Leave out", each, () => chosen.exclude.splice(n, 1)));
      list.replaceChildren(span ?? element("li", "Learn from all stored samples"), ...others);
      problem.show(null);
      form.dispatchEvent(new Event("input"));
      refresh();
    }

    async function train() {
      if (apply.ariaDisabled === "true") return;
      [apply.ariaDisabled, apply.textContent] = [true, "Training…"];
      try {
        const reply = await request(`${path}/train`, { method: "POST", body: asked(), patience: LONG_WAIT });
        const remarks = [...reply.notes, ...reply.events.map(({ message }) => message).filter(Boolean)];
        close();
        const said = remarks.map((remark) => ` ${capitalised(remark)}.`);
        node.append(element("p.card", { role: "status" }, `Baseline ${reply.baseline} is in force.`, said));
      } catch (error) {
        [apply.ariaDisabled, apply.textContent] = [false, "Apply"];
        problem.show(error);
      }
    }

    function close() {
      preview.stop();
      panel.picker = null;
      node.replaceChildren();
      refresh();
    }

    const help = "Drag over the chart, or give times. The stream is watched by its present baseline until you apply.";
    const fields = [field("Choose", role), field("From", from), field("To", to)];
    const add = button("Add these times", () => pickTimes().catch(problem.show));
    const parts = [element("p.muted", help), element("div.fields", fields), add, form, preview.node, problem.node];
    const buttons = element("div.buttons", button("Cancel", close), apply);
    node.replaceChildren(element("section.card.training", { "aria-label": "Train" }, element("h2", "Train"), parts, buttons));
    panel.picker = { pick, chosen };
    changed();
    role.focus({ preventScroll: true });
    role.scrollIntoView({ block: "nearest" });
  }

  return panel;
}

export function baselineList({ subject: name, access, signal }, refresh) {
  const node = element("div");
  const path = `${streamPath(name)}/baselines`;
  let shown = null;

  function putBack(number) {
    openDialog({
      title: `Put baseline ${number} back in force?`,
      content: element("p", "The settings that it depends on come back with it, and an open alarm is cleared."),
      action: "Put back",
      signal,
      submit: () => request(`${path}/${number}/activate`, { method: "POST" }).then(refresh),
    });
  }

  function line({ number, in_force: inForce, created, source, samples, first_time: first, last_time: last }) {
    const from = `${SOURCES[source]}${samples ? `, ${count(samples, "sample")}` : ""}`;
    const span = first ? `${dateAndTime(first)} to ${dateAndTime(last)}; ` : "";
    const back = access.role === "admin" && element("button", { type: "button", onclick: () => putBack(number) }, "Put back");
    const words = element("span", element("b", `${number}. `), from, element("small", `${span}made ${dateAndTime(created)}`));
    return element("li", words, inForce ? badge("monitoring", "monitoring", "In force") : back);
  }

  async function show(detail) {
    const version = [detail.created, detail.baseline].join();
    if (shown?.version !== version) shown = { version, ...(await request(path, { signal })) };
    const lines = shown.baselines.toReversed().map(line);
    fill(node, lines.length ? element("ul.baselines", lines) : element("p.muted", "None has been learned."));
  }

  return { node, show };
}
